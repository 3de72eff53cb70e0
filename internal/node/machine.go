package node

import (
	"fmt"
	"net"
	"net/netip"
	"slices"

	"github.com/placer/placer/internal/etcd/embedded"
)

// shareMachine finds the etcd of a node that is one of many on its machine. They all read
// one configuration, and at most one of them may run a member: the others are its clients.
func (c Config) shareMachine() (Config, error) {
	if !c.OneOfMany || len(c.Etcd) > 0 {
		return c, nil
	}
	listen, err := resolve(c.EtcdListen)
	if err != nil {
		return c, fmt.Errorf("--etcd-listen: %w", err)
	}
	var hosts []string
	for _, p := range c.EtcdPeers {
		if slices.Contains(hosts, p.Host) {
			return c, fmt.Errorf("--etcd-peers has two members on %s, which would fail together: name one disk of each machine", p.Host)
		}
		hosts = append(hosts, p.Host)
	}
	if _, isMember := c.ownPeer(); isMember {
		return c, nil
	}
	if len(hosts) == 0 {
		// If a disk's node embedded etcd here, whichever started first would found a cluster.
		own := listen.Addr()
		if own.IsUnspecified() {
			own = netip.AddrFrom4([4]byte{127, 0, 0, 1})
		}
		hosts = []string{own.String()}
	}
	c.besidePlainNode = len(c.EtcdPeers) == 0 || slices.ContainsFunc(c.EtcdPeers, func(p embedded.Peer) bool { return p.Name == c.Host })
	for _, host := range hosts {
		c.Etcd = append(c.Etcd, c.embedded().Scheme()+"://"+net.JoinHostPort(host, fmt.Sprint(listen.Port())))
	}
	c.EtcdPeers = nil
	return c, nil
}
