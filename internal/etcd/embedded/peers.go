package embedded

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"go.etcd.io/etcd/client/pkg/v3/transport"
	clientv3 "go.etcd.io/etcd/client/v3"
	"go.etcd.io/etcd/server/v3/embed"

	"github.com/placer/placer/internal/auth/secrets"
)

// Peer is a member of an etcd of several.
type Peer struct{ Name, Host, Port string }

var hostName = regexp.MustCompile(`^[a-z0-9_]([a-z0-9_.-]*[a-z0-9.])?$`)

// ParsePeers reads entries of the form NAME=HOST:PORT.
func ParsePeers(entries []string) (peers []Peer, err error) {
	for _, entry := range entries {
		name, addr, _ := strings.Cut(entry, "=")
		host, port, _ := net.SplitHostPort(strings.ToLower(strings.TrimSpace(addr)))
		number, _ := strconv.ParseUint(port, 10, 32)
		p := Peer{strings.TrimSpace(name), host, fmt.Sprint(number)}
		ip, notIP := netip.ParseAddr(host)
		switch {
		case p.Name == "" || strings.ContainsAny(p.Name, "&;%+") || notIP != nil && !hostName.MatchString(host) || number == 0 || number > 65535:
			return nil, fmt.Errorf("%q is not NAME=HOST:PORT, such as box1=10.0.0.1:2380", entry)
		case ip.IsUnspecified():
			return nil, fmt.Errorf("%q: the host must be one at which the other members reach this one", entry)
		case slices.ContainsFunc(peers, func(q Peer) bool { return q.Name == p.Name || q.Addr() == p.Addr() }):
			return nil, fmt.Errorf("%q repeats a name or an address", entry)
		case len(peers) > 0 && p.Loopback() != peers[0].Loopback():
			return nil, errors.New("some members are on loopback, where the others could not reach them")
		}
		peers = append(peers, p)
	}
	if len(peers) < 3 || len(peers)%2 == 0 {
		return nil, fmt.Errorf("it takes 3 members to survive the loss of one, or 5 for two, not %d; further nodes join with --etcd", len(peers))
	}
	return peers, nil
}

// Addr returns HOST:PORT.
func (p Peer) Addr() string { return net.JoinHostPort(p.Host, p.Port) }

// Loopback goes by the text alone. A box's own name often resolves to loopback
// on that box, and a pod's may not resolve yet.
func (p Peer) Loopback() bool {
	ip, _ := netip.ParseAddr(p.Host)
	return ip.IsLoopback() || p.Host == "localhost"
}

// Membership makes an etcd one member of several.
type Membership struct {
	// Self is one of Peers.
	Self  Peer
	Peers []Peer
	// Listen is the IP:PORT for the other members.
	Listen string
	// Replace lets an empty or outdated member take the place of a known one.
	Replace bool
	// Veto is asked before that, with a client of the other members. After an err it is asked again.
	Veto func(ctx context.Context, others *clientv3.Client, outdated bool) (veto, err error)
	// Waiting hears what the start is waiting for.
	Waiting func(error)
}

func (c Config) peerURL(p Peer) string { return c.Scheme() + "://" + p.Addr() }

// listed returns the members' URLs by name.
func (c Config) listed() roster {
	r := roster{}
	for _, p := range c.Member.Peers {
		r[p.Name] = c.peerURL(p)
	}
	return r
}

// roster has members' peer URLs by name.
type roster map[string]string

// String is what etcd takes as an initial cluster.
func (r roster) String() string {
	var entries []string
	for name, url := range r {
		entries = append(entries, name+"="+url)
	}
	slices.Sort(entries)
	return strings.Join(entries, ",")
}

// sharedName returns the name that every member's certificate has, if this one's has it.
func (c Config) sharedName() string {
	if pair, err := tls.LoadX509KeyPair(c.TLS.Cert, c.TLS.Key); err == nil && pair.Leaf.VerifyHostname(secrets.SharedName) == nil {
		return secrets.SharedName
	}
	return ""
}

func (c Config) peerTLS() transport.TLSInfo {
	if c.TLS.Cert == "" {
		return transport.TLSInfo{}
	}
	return transport.TLSInfo{
		CertFile: c.TLS.Cert, KeyFile: c.TLS.Key, TrustedCAFile: c.TLS.CA, ClientCertAuth: true, ServerName: c.sharedName(),
		// etcd would also look a caller's IP address up in DNS, which lags behind a
		// pod that has moved. The same certificate opens the client port without that.
		SkipClientSANVerify: true,
	}
}

// clientURL returns Listen as a URL, with host in place of "every interface".
func (c Config) clientURL(host string) url.URL {
	bound, port, _ := net.SplitHostPort(c.Listen)
	if !net.ParseIP(bound).IsUnspecified() {
		host = bound
	}
	return url.URL{Scheme: c.Scheme(), Host: net.JoinHostPort(host, port)}
}

// MemberURL returns where a member will serve its own node, once it has started.
func (c Config) MemberURL() string {
	u := c.clientURL("127.0.0.1")
	if c.TLS.Cert != "" && c.sharedName() == "" {
		u = c.clientURL(c.Member.Self.Host) // the certificate need not name loopback
	}
	return u.String()
}

// asMember keeps etcd's own timings, which allow for a network.
func (c Config) asMember(e *embed.Config) {
	m := c.Member
	e.Name, e.PeerTLSInfo, e.InitialCluster = m.Self.Name, c.peerTLS(), c.listed().String()
	e.ListenPeerUrls = []url.URL{{Scheme: c.Scheme(), Host: m.Listen}}
	e.AdvertisePeerUrls = []url.URL{{Scheme: c.Scheme(), Host: m.Self.Addr()}}
	e.AdvertiseClientUrls = []url.URL{c.clientURL(m.Self.Host)}
	// A follower that is further behind than this is sent the whole database.
	e.SnapshotCatchUpEntries = 1000
}
