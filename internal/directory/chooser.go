package directory

import (
	"sync"
	"time"

	"github.com/placer/placer/cluster"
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
	// inFlight is what drafts have placed that no tally has yet, by node.
	inFlight bytesByNode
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
func (d *Draft) choose(dst []placement.NodeID, replicas int, size uint64, avoid []placement.NodeID) ([]placement.NodeID, error) {
	c := &d.home.chooser
	if !d.choosing {
		c.mu.Lock() // until the call ends
		d.choosing = true
		c.observe(d.View)
		c.choice.Expect(replicas, d.fingerprints)
	}
	holders, err := c.choice.ChooseReplicas(dst, replicas, d.fingerprints[0], size, avoid)
	for _, id := range holders[len(dst):] {
		*d.placed.at(id) += size
		*c.inFlight.at(id) += size
	}
	return holders, err
}

func (c *chooser) observe(view *cluster.View) {
	now := time.Now()
	if c.choice == nil {
		c.choice = placement.NewChooser(view.Topology, GossipDelay)
	} else if view == c.view && !c.outdated && now.Sub(c.observed) < loadsFreshFor {
		return
	}
	share := float64(max(1, len(c.home.ownPartitions(view)))) / float64(view.Partitions)
	c.choice.Observe(view.Topology, func(id placement.NodeID) placement.Load {
		load := c.home.Neighbours.Load(view.Member(id))
		load.Bytes += *c.inFlight.at(id)
		return load
	}, share, now.Sub(c.observed))
	c.view, c.observed, c.outdated = view, now, false
}

// finish stops counting a draft as in flight. If it was applied, its partition's
// tally takes over in the same step, so its bytes never count twice or not at all.
func (c *chooser) finish(d *Draft, applied bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if applied {
		c.home.Neighbours.Publish(d.partition.id, uint64(d.next.Position), d.partition.contents.nodeBytes())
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
