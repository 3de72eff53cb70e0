package cluster

import (
	"net"
	"net/netip"
	"net/url"
	"path"
	"strings"

	"github.com/placer/placer/placement"
)

// SharesStore reports whether two members' store addresses name the same store,
// as far as that can be told without asking the network. A loopback address or a
// bare path names a store on the member's own host. A member that has no store
// address shares with nobody.
func (m *Member) SharesStore(other *Member) bool {
	if m.StoreAddr == "" || other.StoreAddr == "" {
		return false
	}
	a, b := m.locate(m.StoreAddr), other.locate(other.StoreAddr)
	return m.sharesServer(other, a, b) && a.path == b.path
}

// sharesServer compares m's location a with the other member's b, and leaves out their paths.
func (m *Member) sharesServer(other *Member, a, b storeLocation) bool {
	samePort := a.port == b.port || a.port == "" && isWebPort(b.port) || b.port == "" && isWebPort(a.port)
	sameHost := a.host != "" && a.host == b.host || a.local && b.local && m.sharesHost(other)
	return sameHost && samePort
}

// sharesHost goes by the addresses if a member has yet to declare its host.
func (m *Member) sharesHost(other *Member) bool {
	if m.Host != "" && other.Host != "" {
		return strings.EqualFold(m.Host, other.Host)
	}
	a, b := hostOfAddr(m.Addr), hostOfAddr(other.Addr)
	return a != "" && a == b
}

// storeLocation is a store address without what differs between its spellings.
type storeLocation struct {
	host, port, path string
	// local is set if the store is on the member's own host.
	local bool
}

var defaultPorts = map[string]string{"http": "80", "https": "443", "dav": "80", "davs": "443"}

// isWebPort reports whether an address that has neither scheme nor port may mean this port.
func isWebPort(port string) bool { return port == "80" || port == "443" }

// locate reads an address that the member has declared.
func (m *Member) locate(addr string) storeLocation {
	s := parseStoreAddr(strings.TrimSpace(addr))
	ownName := strings.ToLower(m.Host)
	switch ip, _ := netip.ParseAddr(s.host); {
	case ip.IsLoopback():
		s.host, s.port, s.local = "", s.host+":"+s.port, true
	case s.host == loopback:
		s.host, s.local = ownName, true
	default:
		s.local = s.host == ownName || s.host == hostOfAddr(m.Addr)
	}
	return s
}

func parseStoreAddr(addr string) storeLocation {
	if strings.HasPrefix(addr, "/") || strings.HasPrefix(addr, ".") {
		return storeLocation{host: loopback, path: path.Clean(addr)}
	}
	full := addr
	if !strings.Contains(addr, "://") {
		full = "//" + addr
	}
	u, err := url.Parse(full)
	if err != nil {
		// An address such as rsync's host:/path.
		host, rest, _ := strings.Cut(addr, ":")
		return storeLocation{host: plainHost(host), path: path.Clean(rest)}
	}
	s := storeLocation{host: plainHost(u.Hostname()), port: strings.TrimLeft(u.Port(), "0"), path: path.Clean("/" + u.Path)}
	if s.port == "" {
		s.port = defaultPorts[u.Scheme]
	}
	if query := u.Query().Encode(); query != "" {
		s.path += "?" + query
	}
	return s
}

const loopback = "localhost"

// plainHost gives each host one spelling. Loopback addresses other than the usual
// ones stay as they are, since each can have a server of its own on one port.
func plainHost(host string) string {
	host = strings.TrimSuffix(strings.ToLower(host), ".")
	ip, err := netip.ParseAddr(host)
	ip = ip.Unmap()
	switch {
	case host == "", err == nil && (ip.IsUnspecified() || ip == netip.IPv6Loopback() || ip.String() == "127.0.0.1"):
		return loopback
	case err == nil:
		return ip.String()
	default:
		return host
	}
}

func hostOfAddr(addr string) string {
	host, _, err := net.SplitHostPort(addr)
	if err != nil {
		return ""
	}
	return plainHost(host)
}

// checkOwnStore refuses a member whose store is another's: a move between the
// two would copy an object onto itself, and then drop it.
func (m *Map) checkOwnStore(member *Member) error {
	other := m.find(func(other *Member) bool {
		return other.ID != member.ID && other.State != placement.Removed && (member.SharesStore(other) || member.overlapsStore(other))
	})
	if other == nil {
		return nil
	}
	if member.overlapsStore(other) {
		return reject("--store %s overlaps the store of node %q (%s), and each node needs one of its own; "+
			"give this node another folder or prefix, or, if it takes that node's place, pass --name %s --replace",
			member.Store.URL, other.Name, other.Store.URL, other.Name)
	}
	return reject("--store-addr %s names the store of node %q (%s), and two nodes cannot share a store; "+
		"give this node the address of its own store, or, if it takes that node's place, pass --name %s --replace",
		member.StoreAddr, other.Name, other.StoreAddr, other.Name)
}
