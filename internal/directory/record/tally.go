package record

import (
	"slices"

	"github.com/placer/placer/placement"
)

// Count is a number of objects or copies, and their size.
type Count struct{ Objects, Bytes uint64 }

// Add adds other to c.
func (c *Count) Add(other Count) {
	c.Objects += other.Objects
	c.Bytes += other.Bytes
}

// Less returns c - other, with 0 for a figure that would be negative.
func (c Count) Less(other Count) Count {
	return Count{c.Objects - min(c.Objects, other.Objects), c.Bytes - min(c.Bytes, other.Bytes)}
}

// Min returns the lower of each figure.
func (c Count) Min(other Count) Count {
	return Count{min(c.Objects, other.Objects), min(c.Bytes, other.Bytes)}
}

// Covers reports whether c has at least as many objects and bytes as other.
func (c Count) Covers(other Count) bool { return c.Objects >= other.Objects && c.Bytes >= other.Bytes }

// NodeTally is what the records say of one node.
type NodeTally struct {
	Stored, Pending Count
	// Incoming copies are under way. Outgoing ones are among Stored, and will be
	// relieved by a copy that is under way.
	Incoming, Outgoing Count
	Drops, Confirms    Count
}

// Held returns the copies that the node holds, pending ones included.
func (n NodeTally) Held() Count {
	return Count{n.Stored.Objects + n.Pending.Objects, n.Stored.Bytes + n.Pending.Bytes}
}

// Tally is the exact sum of some records. The sums for each namespace are apart, in [Usage], since there may be thousands.
type Tally struct {
	Stored, Pending Count
	// Deleted counts the deleted records that owe a drop, and Handouts the records that have any.
	Deleted, Handouts uint64
	// Nodes is indexed by node ID.
	Nodes []NodeTally
	// Managed is the part of Stored whose bytes placer keeps.
	Managed Count
}

// Node returns a node's part.
func (t *Tally) Node(id placement.NodeID) NodeTally {
	if int(id) >= len(t.Nodes) {
		return NodeTally{}
	}
	return t.Nodes[id]
}

func (t *Tally) node(id placement.NodeID) *NodeTally {
	if missing := int(id) + 1 - len(t.Nodes); missing > 0 {
		t.Nodes = append(t.Nodes, make([]NodeTally, missing)...)
	}
	return &t.Nodes[id]
}

// Include counts r.
func (t *Tally) Include(r *Record) { t.count(r, 1) }

// Exclude undoes Include.
func (t *Tally) Exclude(r *Record) { t.count(r, ^uint64(0)) }

// count adds r, times a factor that is 1 or, modulo 2^64, −1.
func (t *Tally) count(r *Record, factor uint64) {
	one := Count{factor, factor * r.Size}
	switch r.State {
	case Stored:
		t.Stored.Add(one)
		if r.Checksum != nil {
			t.Managed.Add(one)
		}
		for _, id := range r.Holders {
			t.node(id).Stored.Add(one)
		}
	case Pending:
		t.Pending.Add(one)
		for _, id := range r.Holders {
			t.node(id).Pending.Add(one)
		}
	case Deleted:
		if len(r.Tasks) > 0 {
			t.Deleted += factor
		}
	}
	if len(r.Handouts) > 0 {
		t.Handouts += factor
	}
	for _, task := range r.Tasks {
		switch task.Op {
		case Drop:
			t.node(task.Node).Drops.Add(Count{factor, factor * task.Size})
		case Confirm:
			t.node(task.Node).Confirms.Add(one)
		case Copy:
			t.node(task.Node).Incoming.Add(one)
			if r.Holds(task.Replaces) {
				t.node(task.Replaces).Outgoing.Add(one)
			}
		}
	}
}

// Add adds another tally to t.
func (t *Tally) Add(other Tally) {
	t.Managed.Add(other.Managed)
	t.Stored.Add(other.Stored)
	t.Pending.Add(other.Pending)
	t.Deleted += other.Deleted
	t.Handouts += other.Handouts
	for id, n := range other.Nodes {
		sum := t.node(placement.NodeID(id))
		sum.Stored.Add(n.Stored)
		sum.Pending.Add(n.Pending)
		sum.Incoming.Add(n.Incoming)
		sum.Outgoing.Add(n.Outgoing)
		sum.Drops.Add(n.Drops)
		sum.Confirms.Add(n.Confirms)
	}
}

// Tasks sums the copies and confirmations under way and the drops owed, over all nodes.
func (t *Tally) Tasks() (copies, drops Count) {
	for _, n := range t.Nodes {
		copies.Add(n.Incoming)
		copies.Add(n.Confirms)
		drops.Add(n.Drops)
	}
	return copies, drops
}

// Clone returns a copy that later changes to t do not reach.
func (t *Tally) Clone() Tally {
	clone := *t
	clone.Nodes = slices.Clone(t.Nodes)
	return clone
}
