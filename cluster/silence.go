package cluster

import (
	"slices"
	"time"

	"github.com/hashicorp/memberlist"

	"github.com/placer/placer/placement"
)

// Silence returns how long ago another node last answered one of this node's
// probes, which go out every second. It is 0 while no other node is expected to.
func (g *Gossip) Silence() time.Duration {
	self := g.registry.dir.who().Node
	expected := func(m Member) bool { return m.Identity != self && m.State != placement.Removed }
	if !slices.ContainsFunc(g.registry.View().Members, expected) {
		return 0
	}
	return time.Since(*g.heard.Load())
}

func (g *Gossip) hear() {
	now := time.Now()
	g.heard.Store(&now)
}

func (delegate) AckPayload() []byte { return nil }

func (d delegate) NotifyPingComplete(*memberlist.Node, time.Duration, []byte) { d.g.hear() }
