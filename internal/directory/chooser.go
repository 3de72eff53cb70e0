package directory

import (
	"sync"
	"time"

	"github.com/placer/placer/cluster"
	"github.com/placer/placer/internal/host/room"
	"github.com/placer/placer/placement"
)

const (
	// GossipDelay is about how old other homes' loads are, on a busy machine.
	GossipDelay = 500 * time.Millisecond
	// loadsFreshFor spares each call of a group its own look at every node.
	loadsFreshFor = 5 * time.Millisecond
)

// chooser is the home's one placement.Chooser, shared by its drafts.
type chooser struct {
	home *Home

	mu       sync.Mutex
	choice   *placement.Chooser
	view     *cluster.View
	observed time.Time
	outdated bool
	// kind is what the loads were observed for.
	kind   writeKind
	shares shares
	// inFlight is what drafts have placed that no tally has yet, by node.
	inFlight bytesByNode
}

// writeKind decides how much room a write finds on a node.
type writeKind struct {
	managed  bool
	priority room.Priority
}

// bytesByNode is indexed by node ID.
type bytesByNode []uint64

func (b *bytesByNode) at(id placement.NodeID) *uint64 {
	if missing := int(id) + 1 - len(*b); missing > 0 {
		*b = append(*b, make([]uint64, missing)...)
	}
	return &(*b)[id]
}

// choose appends holders for a new object to dst.
func (d *Draft) choose(dst []placement.NodeID, policy placement.Policy, kind writeKind, size uint64, avoid []placement.NodeID) ([]placement.NodeID, error) {
	c := &d.home.chooser
	if !d.choosing {
		c.mu.Lock() // until the call ends
		d.choosing = true
		c.observe(d.View, kind)
		c.choice.Expect(policy, d.fingerprints)
	} else if kind != c.kind {
		c.observe(d.View, kind)
	}
	holders, err := c.choice.ChooseFor(dst, policy, d.fingerprints[0], size, avoid)
	chosen := holders[len(dst):]
	if kind.priority == room.Ordinary && !c.shares.admit(chosen, size) {
		c.choice.Withdraw(chosen, size)
		return dst, errOverShare
	}
	for _, id := range chosen {
		*d.placed.at(id) += size
		c.inFlight[id] += size
		c.shares.unheard[id] += size
	}
	return holders, err
}

func (c *chooser) observe(view *cluster.View, kind writeKind) {
	now := time.Now()
	if c.choice == nil {
		c.choice = placement.NewChooser(view.Topology, GossipDelay)
	} else if view == c.view && kind == c.kind && !c.outdated && now.Sub(c.observed) < loadsFreshFor {
		return
	}
	neighbours := c.home.Neighbours
	share := float64(max(1, len(c.home.ownPartitions(view)))) / float64(view.Partitions)
	c.shares.advance(now, c.home.Self, neighbours.Homes(view))
	c.choice.Observe(view.Topology, func(id placement.NodeID) placement.Load {
		m := view.Member(id)
		load := neighbours.Load(m)
		load.Bytes += *c.inFlight.at(id)
		c.shares.allow(m, load.Bytes, share)
		if kind.managed {
			// The disk only limits. If it ranked too, nodes that share one, or have much else on theirs, would look uneven.
			left, limit := neighbours.Room(m, kind.priority), kind.priority.Limit(m.Capacity)
			load.Limit, load.Full = min(limit, load.Bytes+min(left, limit)), left == 0
		}
		return load
	}, share, now.Sub(c.observed))
	c.view, c.kind, c.observed, c.outdated = view, kind, now, false
}

// finish stops counting a draft as in flight. If it was applied, its partition's
// tally takes over in the same step, so its bytes never count twice or not at all.
func (c *chooser) finish(d *Draft, applied bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if applied {
		c.home.Neighbours.Publish(d.partition.id, uint64(d.next.Position), d.partition.contents.nodeBytes())
		c.shares.publish(d.placed, time.Now())
	} else {
		c.shares.forget(d.placed)
	}
	for id, bytes := range d.placed {
		c.inFlight[id] -= bytes
	}
	c.outdated = true
}

// ownPartitions returns the partitions for which gossip picks this node.
func (h *Home) ownPartitions(view *cluster.View) (own []placement.Partition) {
	for p, rank := range h.Neighbours.Homes(view) {
		if len(rank) > 0 && rank[0] == h.Self {
			own = append(own, placement.Partition(p))
		}
	}
	return own
}
