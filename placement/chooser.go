package placement

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"math/bits"
	"slices"
	"time"
)

// The reasons why an object cannot be placed.
var (
	// ErrFull means that too few nodes have room.
	ErrFull = errors.New("the cluster is full")
	// errTooFewNodes means that too few nodes could take it even if they had room.
	errTooFewNodes = errors.New("too few nodes can take the object")
)

// Load is what is known of a node.
type Load struct {
	// Bytes is the node's recorded bytes plus any foreign ones.
	Bytes uint64
	Alive bool
	// Sick means that the node is slow, or its store is failing. It takes new copies only if the object would otherwise be refused.
	Sick bool
	// Limit, if not 0, takes the place of the capacity in saying whether an object
	// fits. It has no part in ranking the nodes.
	Limit uint64
	// Full means that the node has no room at all.
	Full bool
}

// Chooser picks holders on behalf of one home. It is not safe for concurrent use.
//
// Loads from other homes are old, and homes that all trust an old load all run
// to the same node. So a Chooser assumes that the others are doing what it
// does, and judges a node by
//
//	known load + (1/share − 1) × what this home put there lately
//
// where share is the home's part of all writes.
type Chooser struct {
	topology *Topology
	memory   time.Duration
	// others is 1/share − 1.
	others  float64
	nodes   []chooserNode
	fills   [maxCandidates]uint64 // scratch space
	touched uint16                // keeps the compiler from leaving Expect's loads out
}

type chooserNode struct {
	known, capacity, limit uint64
	lately                 float64
	// A node that is spared would be usable if it were not sick.
	usable, spared, full bool
}

// NewChooser returns a chooser that takes every node for empty and alive until
// it is told otherwise. Loads take about gossipDelay to reach it.
func NewChooser(t *Topology, gossipDelay time.Duration) *Chooser {
	c := &Chooser{memory: 2 * gossipDelay}
	c.Observe(t, func(NodeID) Load { return Load{Alive: true} }, 1, 0)
	return c
}

// Observe replaces the topology and the known loads, which must include all
// that this chooser has placed. share is in (0, 1], and elapsed is the time
// since the last call.
func (c *Chooser) Observe(t *Topology, load func(NodeID) Load, share float64, elapsed time.Duration) {
	if t != c.topology {
		c.adopt(t)
	}
	c.others = 1/share - 1
	decay := 0.0
	if c.memory > 0 {
		decay = math.Exp(-float64(max(elapsed, 0)) / float64(c.memory))
	}
	for i, n := range t.m.Nodes {
		l := load(n.ID)
		able := l.Alive && n.State == Active && !n.Down
		c.nodes[i] = chooserNode{
			known:    l.Bytes,
			capacity: n.Capacity,
			limit:    cmp.Or(l.Limit, n.Capacity),
			full:     l.Full,
			lately:   c.nodes[i].lately * decay,
			usable:   able && !l.Sick,
			spared:   able && l.Sick,
		}
	}
}

func (c *Chooser) adopt(t *Topology) {
	nodes := make([]chooserNode, len(t.m.Nodes))
	if c.topology != nil {
		for i, n := range t.m.Nodes {
			if old, known := c.topology.indexOf[n.ID]; known {
				nodes[i] = c.nodes[old]
			}
		}
	}
	c.topology, c.nodes = t, nodes
}

// Choose appends the holders for a new object to dst, and counts the object
// on them. It takes the candidates that would be least full, in distinct zones
// and then on distinct hosts, with ties to the left. It looks at other nodes only
// when the candidates fall short. It never takes a node in avoid. If it cannot
// reach the map's FewestCopies, it counts nothing and returns an error, which is
// [ErrFull] if only room is lacking.
func (c *Chooser) Choose(dst []NodeID, f Fingerprint, size uint64, avoid []NodeID) ([]NodeID, error) {
	return c.ChooseFor(dst, Policy{}, f, size, avoid)
}

// ChooseFor is [Chooser.Choose] for an object with a policy. It never takes a node outside
// the policy's class. The map's MinReplicas holds as far as the policy has so many copies.
func (c *Chooser) ChooseFor(dst []NodeID, p Policy, f Fingerprint, size uint64, avoid []NodeID) ([]NodeID, error) {
	var buffer [MaxReplicas]uint16
	t := c.topology.For(p)
	holders := c.pick(t, buffer[:0], f, size, avoid)
	if need := t.m.FewestCopies(); len(holders) < need {
		all := c.withSick()
		if holders = all.pick(t, buffer[:0], f, size, avoid); len(holders) < need {
			return dst, all.refusal(t, p.Class, f, size, avoid, len(holders), need)
		}
	}
	for _, node := range holders {
		c.nodes[node].known += size
		c.nodes[node].lately += float64(size)
		dst = append(dst, c.topology.ids[node])
	}
	return dst, nil
}

// Withdraw stops counting an object that has just been given these holders.
func (c *Chooser) Withdraw(holders []NodeID, size uint64) {
	for _, id := range holders {
		n := &c.nodes[c.topology.indexOf[id]]
		n.known, n.lately = n.known-size, max(0, n.lately-float64(size))
	}
}

// withSick returns a chooser that also takes sick nodes, since a slow write is better than none.
func (c *Chooser) withSick() *Chooser {
	all := &Chooser{topology: c.topology, others: c.others, nodes: slices.Clone(c.nodes)}
	for i := range all.nodes {
		all.nodes[i].usable = all.nodes[i].usable || all.nodes[i].spared
	}
	return all
}

// Expect fetches the memory that choosing for some objects will need. Choose
// waits for it object by object, and this waits for all at once.
func (c *Chooser) Expect(p Policy, objects []Fingerprint) {
	t := c.topology.For(p)
	for _, table := range t.tables() {
		word, shift := table.slotBits()
		for i := 0; i < len(objects) && table.slots != nil; i++ {
			c.touched += table.slots[uint16(t.tabulation.Word(word, uint64(objects[i]))>>shift)]
		}
	}
}

func (c *Chooser) pick(t *Topology, holders []uint16, f Fingerprint, size uint64, avoid []NodeID) []uint16 {
	var buffer [maxCandidates]uint16
	candidates, replicas := t.candidates(buffer[:0], f), t.m.Replicas
	if len(avoid) == 0 {
		holders = c.onePerZone(holders, candidates, replicas, size)
	}
	// Every zone gets a copy before any gets a second, and so does every host of a zone.
	for perZone := 1; perZone <= t.zoneLimits[replicas] && len(holders) < replicas; perZone++ {
		for perHost := 1; perHost <= min(perZone, t.largestHost); perHost++ {
			for _, pool := range [][]uint16{candidates, t.members} {
				for len(holders) < min(replicas, perZone*t.zones, perHost*t.hosts) {
					node, found := c.leastFull(pool, holders, perZone, perHost, size, avoid)
					if !found {
						break
					}
					holders = append(holders, node)
				}
			}
		}
	}
	return holders
}

// onePerZone is a shortcut for the usual object. It takes the same candidates as
// leastFull would, but rates each once and has no branch that is hard to predict.
func (c *Chooser) onePerZone(holders, candidates []uint16, replicas int, size uint64) []uint16 {
	// Floats that are not negative order as their bits do.
	fills, zoneOf, never := c.fills[:len(candidates)], c.topology.zoneOf, math.Float64bits(math.Inf(1))
	for i, node := range candidates {
		fills[i] = math.Float64bits(c.fill(node, size))
	}
	for len(holders) < replicas {
		best, bestFill := 0, never
		for i, fill := range fills {
			_, less := bits.Sub64(fill, bestFill, 0)
			best, bestFill = best+(i-best)&-int(less), min(fill, bestFill)
		}
		if bestFill == never {
			break
		}
		holders = append(holders, candidates[best])
		for i, node := range candidates {
			fill := fills[i]
			if zoneOf[node] == zoneOf[candidates[best]] {
				fill = never
			}
			fills[i] = fill
		}
	}
	return holders
}

// fill is how full the node would be with size more, or +Inf if it cannot take that.
func (c *Chooser) fill(node uint16, size uint64) float64 {
	n := &c.nodes[node]
	// The estimate only ranks. Whether there is room is for known bytes to say.
	if !n.usable || n.full || size > n.limit || n.known > n.limit-size {
		return math.Inf(1)
	}
	return (float64(n.known+size) + c.others*n.lately) / float64(n.capacity)
}

func (c *Chooser) leastFull(pool, holders []uint16, perZone, perHost int, size uint64, avoid []NodeID) (best uint16, found bool) {
	bestFill := math.Inf(1)
	for _, node := range pool {
		if fill := c.fill(node, size); fill < bestFill && c.topology.inZoneOf(node, holders) < perZone &&
			c.topology.onHostOf(node, holders) < perHost && !slices.Contains(holders, node) && !slices.Contains(avoid, c.topology.ids[node]) {
			best, bestFill, found = node, fill, true
		}
	}
	return best, found
}

func (c *Chooser) refusal(t *Topology, class string, f Fingerprint, size uint64, avoid []NodeID, found, need int) error {
	roomy := Chooser{topology: c.topology, nodes: slices.Clone(c.nodes)}
	for i := range roomy.nodes {
		roomy.nodes[i].known, roomy.nodes[i].limit, roomy.nodes[i].full = 0, math.MaxUint64, false
	}
	full, ofClass := ErrFull, ""
	if class != "" {
		full, ofClass = classFullError(class), fmt.Sprintf(" of class %q", class)
	}
	switch usable := len(roomy.pick(t, nil, f, size, avoid)); {
	case class != "" && len(t.members) == 0:
		return fmt.Errorf("%w: no node has class %q", errTooFewNodes, class)
	case usable < need:
		return fmt.Errorf("%w: it needs %d%s, and %d in distinct zones are alive and active", errTooFewNodes, need, ofClass, usable)
	default:
		return fmt.Errorf("%w: an object of %d bytes has room on %d of the %d nodes that it needs", full, size, found, need)
	}
}

// classFullError is [ErrFull] for one class, while the others may have room.
type classFullError string

func (e classFullError) Error() string { return fmt.Sprintf("class %q is full", string(e)) }

func (classFullError) Unwrap() error { return ErrFull }
