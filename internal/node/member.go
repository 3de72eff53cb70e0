package node

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"time"

	"github.com/placer/placer/cluster"
	"github.com/placer/placer/internal/etcd/embedded"
	"github.com/placer/placer/internal/wait"
)

// reportWaitAfter keeps the log quiet while members that start together find each other.
const reportWaitAfter = 3 * time.Second

const handOverInterval = time.Second

// ownPeer returns this node's entry in --etcd-peers.
func (c Config) ownPeer() (p embedded.Peer, found bool) {
	i := slices.IndexFunc(c.EtcdPeers, func(p embedded.Peer) bool { return p.Name == c.Name })
	if i < 0 {
		return p, false
	}
	return c.EtcdPeers[i], true
}

// checkPeers leaves exposure to the check of --etcd-listen, whose host the peer port shares.
func (c Config) checkPeers() error {
	if len(c.EtcdPeers) == 0 {
		return nil
	}
	self, found := c.ownPeer()
	listen, err := resolve(c.EtcdListen)
	switch {
	case len(c.Etcd) > 0:
		return errors.New("--etcd and --etcd-peers exclude each other: the members take --etcd-peers, and further nodes --etcd")
	case !found:
		return fmt.Errorf("--etcd-peers has no entry for this node, %q: correct --name, or join as a further node with --etcd", c.Name)
	case err != nil:
		return fmt.Errorf("--etcd-listen: %w", err)
	case listen.Port() == 0 || fmt.Sprint(listen.Port()) == self.Port:
		return fmt.Errorf("--etcd-listen %s needs a fixed port, other than this node's in --etcd-peers: etcd has one for clients and one for members", c.EtcdListen)
	case self.Loopback():
		return nil
	}
	for _, l := range [][2]string{{"etcd-listen", c.EtcdListen}, {"listen", c.Listen}, {"gossip", c.Gossip}} {
		if IsLoopback(l[1]) {
			_, port, _ := net.SplitHostPort(l[1])
			if l[0] == "listen" && c.AutoPorts.Listen || l[0] == "gossip" && c.AutoPorts.Gossip {
				port = "auto"
			}
			return fmt.Errorf("--%s %s is on loopback, where the other nodes of --etcd-peers cannot reach it: pass --%[1]s 0.0.0.0:%[3]s", l[0], l[1], port)
		}
	}
	return nil
}

// prepareMember returns where the node's etcd member will serve. The member
// starts when the node joins, since it has to wait for the others.
func (n *Node) prepareMember() (url string) {
	c, config := n.config, n.config.embedded()
	self, _ := c.ownPeer()
	host, _, _ := net.SplitHostPort(config.Listen)
	if self.Loopback() {
		host = self.Host
	}
	config.Member = &embedded.Membership{
		Self: self, Peers: c.EtcdPeers, Listen: net.JoinHostPort(host, self.Port), Waiting: n.setObstacle,
		Replace: c.Replace > 0, Veto: n.vetoNewMember,
	}
	var stop func()
	n.onStop(func() {
		if stop != nil {
			stop()
		}
	})
	n.startMember = func(ctx context.Context) error {
		if stop != nil {
			return nil
		}
		defer background(n.reportWait)()
		member, err := embedded.Start(ctx, config)
		if err != nil {
			return err
		}
		n.member.Store(member)
		n.ownEtcd.Store(member)
		stopWatching := background(func(ctx context.Context) {
			select {
			case <-member.Stopped():
				n.fail(embedded.ErrStopped)
			case <-ctx.Done():
			}
		})
		stop = func() {
			stopWatching()
			member.Close()
		}
		return nil
	}
	return config.MemberURL()
}

// otherMembers lets a node of --etcd-peers go on when its own member does not serve.
func (n *Node) otherMembers() []string {
	if member := n.member.Load(); member != nil {
		return member.OtherURLs()
	}
	return nil
}

// leadOnlyWhileHealthy hands etcd's leadership to a healthy node whenever this one is sick, until ctx ends.
func (n *Node) leadOnlyWhileHealthy(ctx context.Context) {
	member, b := n.member.Load(), &n.backend
	if member == nil {
		return
	}
	for range wait.Every(ctx, handOverInterval) {
		view := b.Registry.View()
		self := view.Member(b.Home.Self)
		// What writers report is about the user's store, which etcd does not use.
		if self == nil || !slices.Contains([]cluster.Ailment{cluster.Slow, cluster.Failed}, b.Gossip.Health(self).Ailment) {
			continue
		}
		healthy := func(name string) bool {
			other := view.Named(name)
			return other != nil && b.Gossip.Health(other).Ailment == cluster.Healthy
		}
		if successor := member.HandOver(ctx, healthy); successor != "" {
			n.config.Log.Warn("this node is sick, so it has handed over etcd's leadership", "to", successor)
		}
	}
}

// reportWait logs each obstacle that lasts, and lets the disks answer reads meanwhile.
func (n *Node) reportWait(ctx context.Context) {
	var logged string
	for wait.Sleep(ctx, reportWaitAfter) {
		n.triedEtcd.Store(true)
		if err := *n.obstacle.Load(); err.Error() != logged {
			logged = err.Error()
			n.config.Log.Warn("cannot join yet, and will keep trying", "error", err)
		}
	}
}
