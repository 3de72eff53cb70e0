package node

import (
	"errors"
	"fmt"
	"math"
	"net"
	"net/netip"
	"syscall"

	"github.com/placer/placer/cluster"
)

const (
	// portStep is how far apart the nodes of a machine are. Each has three ports in a row.
	portStep = 4
	// mostNodesOnAMachine bounds the ports that a firewall must open.
	mostNodesOnAMachine = 128
)

// AutoPorts is set for each address whose port is "auto".
type AutoPorts struct{ Listen, Gossip, HTTP bool }

// autoPort is an address that may move.
type autoPort struct {
	flag, advertise string
	addr            *string
}

func (c *Config) autoPorts() (ports []autoPort) {
	if c.AutoPorts.Listen {
		ports = append(ports, autoPort{"listen", c.Advertise, &c.Listen})
	}
	if c.AutoPorts.Gossip {
		ports = append(ports, autoPort{"gossip", c.AdvertiseGossip, &c.Gossip})
	}
	if c.AutoPorts.HTTP {
		ports = append(ports, autoPort{"http", c.AdvertiseHTTP, &c.HTTP})
	}
	return ports
}

func (c Config) checkAutoPorts() error {
	for _, p := range c.autoPorts() {
		if _, _, err := net.SplitHostPort(p.advertise); err == nil {
			return fmt.Errorf("--advertise-%s %s names a port, but the port of --%[1]s is auto: give only the host", p.flag, p.advertise)
		}
	}
	return nil
}

// claimPorts moves all auto ports up by one offset: the node's last if that is free, and otherwise the lowest that is.
func (n *Node) claimPorts(dir *cluster.DataDir) error {
	ports := n.config.autoPorts()
	if len(ports) == 0 {
		return nil
	}
	last, remembered, err := dir.PortOffset()
	if err != nil {
		return err
	}
	var offsets []uint16
	if remembered {
		offsets = append(offsets, last)
	}
	for i := range uint16(mostNodesOnAMachine) {
		if i > 0 || !n.config.besidePlainNode {
			offsets = append(offsets, i*portStep)
		}
	}
	for _, offset := range offsets {
		if err = n.claim(ports, offset); errors.Is(err, syscall.EADDRINUSE) {
			continue
		}
		if err != nil || remembered && offset == last {
			return err
		}
		if c := n.config; remembered {
			c.Log.Warn("the ports that this node had are taken, so it has moved to others", "grpc", c.Listen, "gossip", c.Gossip, "http", c.HTTP)
		}
		if err := dir.SavePortOffset(offset); err != nil { // a node must start on a full disk too
			n.config.Log.Warn("cannot remember this node's ports in its data dir", "error", err)
		}
		return nil
	}
	return fmt.Errorf("none of the %d sets of auto ports is free: %w", mostNodesOnAMachine, err)
}

// claim takes all the ports at an offset, or none. It keeps their listeners open, so
// nodes that start together get different offsets.
func (n *Node) claim(ports []autoPort, offset uint16) (err error) {
	addrs, listeners := make([]string, len(ports)), map[string]net.Listener{}
	defer func() {
		for _, listener := range listeners {
			if err != nil {
				_ = listener.Close() // it has served nobody
			} else {
				n.onClose(listener.Close)
			}
		}
	}()
	for i, p := range ports {
		base, _ := resolve(*p.addr) // checked already
		if base.Port() > math.MaxUint16-offset {
			return fmt.Errorf("--%s: there is no port %d above %s", p.flag, offset, base)
		}
		host, _, _ := net.SplitHostPort(*p.addr)
		addrs[i] = net.JoinHostPort(host, fmt.Sprint(base.Port()+offset))
		var listener net.Listener
		if p.flag == "gossip" {
			err = probeGossip(netip.AddrPortFrom(base.Addr(), base.Port()+offset))
		} else if listener, err = net.Listen("tcp", addrs[i]); err == nil {
			listeners[addrs[i]] = listener
		}
		if err != nil {
			return fmt.Errorf("--%s: %w", p.flag, err)
		}
	}
	for i, p := range ports {
		*p.addr = addrs[i]
	}
	n.claimed = listeners
	return nil
}

// probeGossip keeps nothing open, because memberlist opens its own sockets when the node joins.
func probeGossip(addr netip.AddrPort) error {
	tcp, err := net.Listen("tcp", addr.String())
	if err != nil {
		return err
	}
	udp, err := net.ListenPacket("udp", addr.String())
	if err == nil {
		err = udp.Close()
	}
	return errors.Join(err, tcp.Close())
}
