// Package record defines what the directory knows of an object, its encoding,
// and the tables that keep encoded records in memory.
package record

import (
	"slices"

	"github.com/placer/placer/placement"
)

// Position is a place in a partition's log: the era in the bits from 44 up, and
// the sequence below them. So positions compare as numbers, and stay exact in JSON.
type Position uint64

// Era rises each time an operator recovers etcd.
func (p Position) Era() uint64 { return uint64(p >> 44) }

// State is where a record is in its life. A lost record is Stored with no holders.
type State uint8

// The states. Their numbers are stored.
const (
	// Absent is no record. In a log it removes one.
	Absent State = iota
	Pending
	Stored
	// Deleted records stay only until their drops are done.
	Deleted
)

// Op is what a task asks of a mover.
type Op uint8

// The kinds of task. Their numbers are stored.
const (
	Copy Op = 1 + iota
	Drop
)

// Task is a copy or a drop that is under way. A record has at most one for
// each node, and none for a holder.
type Task struct {
	Op   Op
	Node placement.NodeID
	// Position is where the task was logged.
	Position Position
	// Size is that of the life which the task belongs to.
	Size uint64
	// Replaces is the holder that a finished copy relieves, or 0.
	Replaces placement.NodeID
	// Issued means that a mover may have seen the task. Until then it can be withdrawn.
	Issued bool
	// Whole marks the drop of a good copy of the record's present life.
	Whole bool
}

// MaxHolders bounds what imports and repairs can add to a record.
const MaxHolders = 32

// Record is an object's entry in the directory.
type Record struct {
	Key   placement.Key
	State State
	Size  uint64
	// Generation is the position at which this life of the key began.
	Generation Position
	Holders    []placement.NodeID
	// ReservedAt is when a pending record was last reserved, in Unix seconds.
	ReservedAt uint64
	// Epoch is the namespace's epoch at the last write or hit.
	Epoch uint64
	// Checksum is for objects whose bytes placer keeps.
	Checksum []byte
	Tasks    []Task
}

// Live reports whether the key names an object, even a pending or lost one.
func (r *Record) Live() bool { return r.State == Pending || r.State == Stored }

// Holds reports whether node is a holder.
func (r *Record) Holds(node placement.NodeID) bool { return slices.Contains(r.Holders, node) }

// RemoveHolder reports whether node was a holder.
func (r *Record) RemoveHolder(node placement.NodeID) bool {
	before := len(r.Holders)
	r.Holders = slices.DeleteFunc(r.Holders, func(id placement.NodeID) bool { return id == node })
	return len(r.Holders) < before
}

// TaskOn returns the task for node, or nil.
func (r *Record) TaskOn(node placement.NodeID) *Task {
	for i := range r.Tasks {
		if r.Tasks[i].Node == node {
			return &r.Tasks[i]
		}
	}
	return nil
}

// RemoveTask removes the task for node, if there is one.
func (r *Record) RemoveTask(node placement.NodeID) {
	r.Tasks = slices.DeleteFunc(r.Tasks, func(t Task) bool { return t.Node == node })
}

// Resolve brings the record in line with a map, and reports whether that
// changed it. Removed nodes hold nothing and owe nothing. If that leaves a stored
// object without a holder, a good copy that was about to be dropped is one again.
func (r *Record) Resolve(t *placement.Topology) (changed bool) {
	gone := func(id placement.NodeID) bool {
		node, known := t.Node(id)
		return known && node.State == placement.Removed
	}
	before := len(r.Holders) + len(r.Tasks)
	r.Holders = slices.DeleteFunc(r.Holders, gone)
	if len(r.Tasks) > 0 {
		r.Tasks = slices.DeleteFunc(r.Tasks, func(task Task) bool { return gone(task.Node) })
	}
	changed = len(r.Holders)+len(r.Tasks) < before
	if r.State == Stored && len(r.Holders) == 0 {
		if i := slices.IndexFunc(r.Tasks, func(task Task) bool { return task.Whole && !task.Issued }); i >= 0 {
			r.Holders = append(r.Holders, r.Tasks[i].Node)
			r.Tasks = slices.Delete(r.Tasks, i, i+1)
			changed = true
		}
	}
	return changed
}
