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
	// Confirm makes sure that a holder has its copy. Movers see it as a copy.
	Confirm
)

// Task is a copy, a drop or a confirmation that is under way. A record has at most
// one for each node. Only holders have confirmations, and they have nothing else.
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
	// Reissued means that it was handed out more than once, or that a holder's disk has gone back in time since.
	Reissued bool
	// Whole marks the drop of a good copy of the record's present life.
	Whole bool
	// Backed means that a holder's copy was made or confirmed for this drop to rest on.
	Backed bool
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
	// ExternalChecksum is for an external object whose bytes have passed through placer on their way to attached stores.
	ExternalChecksum []byte
	Tasks            []Task

	// Claims are the copies that are not confirmed; see [Record.Trust].
	Claims []Claim
	// Keep is the number of copies that were imported, if that was more than the replicas.
	Keep int
	// Clock is the map's when the record was written. Claims and Keep reflect the events up to it.
	Clock uint64
	// Moved means that a holder has been given up, so a list of the holders may be stale.
	Moved bool
	// Handouts outlast the key's lives.
	Handouts []Handout
}

// Reset makes r a record with a key and a state and nothing else, and keeps its slices' memory.
func (r *Record) Reset(key placement.Key, state State) {
	*r = Record{Key: key, State: state, Holders: r.Holders[:0], Tasks: r.Tasks[:0], Claims: r.Claims[:0], Handouts: r.Handouts[:0]}
}

// Restart is [Record.Reset] between two lives of the key. The tasks and handouts stay.
func (r *Record) Restart(state State) {
	tasks, handouts := r.Tasks, r.Handouts
	r.Reset(r.Key, state)
	r.Tasks, r.Handouts = tasks, handouts
}

// Live reports whether the key names an object, even a pending or lost one.
func (r *Record) Live() bool { return r.State == Pending || r.State == Stored }

// Holds reports whether node is a holder.
func (r *Record) Holds(node placement.NodeID) bool { return slices.Contains(r.Holders, node) }

// AddHolder makes node a holder, in place of any task that it had.
func (r *Record) AddHolder(node placement.NodeID, trust Trust) {
	r.RemoveTask(node)
	r.Holders = append(r.Holders, node)
	r.SetTrust(node, trust)
}

// RemoveHolder reports whether node was a holder. No drop is backed afterwards,
// since it may have rested on that copy.
func (r *Record) RemoveHolder(node placement.NodeID) bool {
	i := slices.Index(r.Holders, node)
	if i < 0 {
		return false
	}
	r.Holders = slices.Delete(r.Holders, i, i+1)
	r.RemoveTask(node)
	r.SetBacked(false)
	r.Moved = r.Checksum == nil // managed objects are never imported from lists
	return true
}

// SetBacked sets [Task.Backed] on every drop of a good copy.
func (r *Record) SetBacked(backed bool) {
	for i := range r.Tasks {
		r.Tasks[i].Backed = backed && r.Tasks[i].Whole
	}
}

// RenewCopies moves the copy tasks that movers have seen to a later position, so that the answers
// under way do not count. It is for when a holder has just been given bytes that a mover may have found missing.
func (r *Record) RenewCopies(position Position) {
	for i := range r.Tasks {
		if t := &r.Tasks[i]; t.Op == Copy && t.Issued {
			t.Position = position
		}
	}
}

// RemoveConfirmations removes every [Confirm] task. A drop that still needs one asks for it again.
func (r *Record) RemoveConfirmations() {
	r.Tasks = slices.DeleteFunc(r.Tasks, func(t Task) bool { return t.Op == Confirm })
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
	for i := len(r.Holders) - 1; i >= 0; i-- {
		if gone(r.Holders[i]) {
			changed = r.RemoveHolder(r.Holders[i])
		}
	}
	if tasks := len(r.Tasks); tasks > 0 {
		r.Tasks = slices.DeleteFunc(r.Tasks, func(task Task) bool { return gone(task.Node) })
		changed = changed || len(r.Tasks) < tasks
	}
	if r.State == Stored && len(r.Holders) == 0 {
		if i := slices.IndexFunc(r.Tasks, func(task Task) bool { return task.Whole && !task.Issued }); i >= 0 {
			r.AddHolder(r.Tasks[i].Node, r.Trust(r.Tasks[i].Node))
			changed = true
		}
	}
	if len(r.Claims) > 0 {
		r.Claims = slices.DeleteFunc(r.Claims, func(c Claim) bool { return !r.Holds(c.Node) && r.TaskOn(c.Node) == nil })
	}
	return changed
}
