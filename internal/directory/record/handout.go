package record

import (
	"slices"

	"github.com/placer/placer/placement"
)

// maxOpenHandouts bounds a record's size when movers crash again and again.
const maxOpenHandouts = 8

// MoverID is random, and names one run of a mover.
type MoverID uint64

// UnknownMover stands for the movers that a record cannot name.
const UnknownMover MoverID = 1

// Handout is a task that a mover was given, and that may still act on a store
// which knows nothing of positions. Until it ends, the key must not return to that node.
//
// A handout is open until its mover reports. If the task failed, a request may
// still be on its way to the store, so the handout lingers until it expires.
type Handout struct {
	Node placement.NodeID
	// Mover and Position are those of an open handout.
	Mover    MoverID
	Position Position
	// FailedAt is 0 while the handout is open, and then a time in Unix seconds.
	FailedAt uint64
}

// Open reports whether the mover has yet to report.
func (h Handout) Open() bool { return h.FailedAt == 0 }

// HandOut notes that a mover is given a task, and reports whether that is news.
func (r *Record) HandOut(t *Task, mover MoverID) (changed bool) {
	h := Handout{Node: t.Node, Mover: mover, Position: t.Position}
	if !slices.Contains(r.Handouts, h) && len(r.Handouts) >= maxOpenHandouts {
		h = Handout{Node: t.Node, Mover: UnknownMover}
	}
	if slices.Contains(r.Handouts, h) {
		return false
	}
	r.Handouts = append(r.Handouts, h)
	return true
}

// EndHandouts removes those that match, and reports whether there were any.
func (r *Record) EndHandouts(match func(Handout) bool) (changed bool) {
	before := len(r.Handouts)
	r.Handouts = slices.DeleteFunc(r.Handouts, match)
	return len(r.Handouts) < before
}

// FailHandouts lets the open handouts that match linger from now, one for each node.
func (r *Record) FailHandouts(now uint64, match func(Handout) bool) (changed bool) {
	for _, failed := range slices.Clone(r.Handouts) {
		if failed.Open() && match(failed) {
			r.EndHandouts(func(h Handout) bool { return h == failed || h.Node == failed.Node && !h.Open() })
			r.Handouts, changed = append(r.Handouts, Handout{Node: failed.Node, FailedAt: max(now, 1)}), true
		}
	}
	return changed
}

// MustAvoid returns the nodes that must not be given the key, since a mover may act on it there at any moment.
func (r *Record) MustAvoid() (nodes []placement.NodeID) {
	for _, t := range r.Tasks {
		if t.Issued && t.Op != Confirm {
			nodes = append(nodes, t.Node)
		}
	}
	for _, h := range r.Handouts {
		if !slices.Contains(nodes, h.Node) {
			nodes = append(nodes, h.Node)
		}
	}
	return nodes
}
