package rebalance

import (
	"github.com/placer/placer/cluster"
	"github.com/placer/placer/internal/directory/record"
	"github.com/placer/placer/placement"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

// Task is a copy, a confirmation or a drop, as a mover is given it.
type Task struct {
	Op        record.Op
	Namespace placement.Namespace
	Key       string
	Size      uint64
	Position  record.Position
	// Node is where to copy to or drop from, and From is a copy's source.
	Node, From placement.NodeID
	Partition  placement.Partition
	Managed    bool
}

// Message returns the task as the API shows it, with the names that its nodes have in m.
func (t Task) Message(m *cluster.Map) *placerv1.Task {
	out := &placerv1.Task{Op: placerv1.Op_OP_DROP, Namespace: string(t.Namespace), Key: t.Key, Size: t.Size, Position: uint64(t.Position)}
	out.Node, out.NodeAddr = nameOf(m, t.Node)
	if t.Op != record.Drop {
		out.Op = placerv1.Op_OP_COPY
		out.From, out.FromAddr = nameOf(m, t.From)
	}
	return out
}

func nameOf(m *cluster.Map, id placement.NodeID) (name, storeAddr string) {
	if member := m.Member(id); member != nil {
		return member.Name, member.StoreAddr
	}
	return "", ""
}

// Result is how a task went. Nodes send the numbers to each other.
type Result uint8

// The results.
const (
	// Retry is a failure. The task backs off.
	Retry Result = iota
	// Done means that the copy is verified and durable, or the dropped object gone.
	Done
	// SourceMissing means that From is reachable and certainly lacks the object.
	SourceMissing
	// Abandoned means that the mover is stopping. Unlike after Retry, the task is due again at once.
	Abandoned

	// Only the node of an attached store gives the following, since only it knows all of its store's requests.

	// FailedCleanly is a Retry after which no request can still reach the store.
	FailedCleanly
	// DoneWithLateWrite is a Done drop after which an earlier write may still reach the store.
	DoneWithLateWrite
	// Occupied means that a copy was not made, since the store cannot hold its name, or a file that the directory does not know has it.
	Occupied
)

// Answer is a mover's word on a task.
type Answer struct {
	Task
	Result Result
	// Cause explains a Retry to the operator.
	Cause string
}

// Filter says which tasks a mover does.
type Filter struct {
	// Node is 0 for any.
	Node placement.NodeID
	// Managed picks the namespaces whose bytes placer keeps, and not the external ones.
	Managed bool
	// Attached picks the external tasks of a node that has an attached store, which that node does itself.
	Attached bool
	Scope    Scope
}

// isUsers reports whether the mover is a user's program.
func (f Filter) isUsers() bool { return !f.Managed && !f.Attached }

// covers reports whether the mover works on the lane's node and namespaces.
func (f Filter) covers(id laneID) bool {
	return f.Managed == id.managed && (f.Node == 0 || f.Node == id.node) && f.Scope.covers(id.namespace)
}

// accepts reports whether all of a lane's tasks are for the mover. Of an attached
// store's lane, a user's mover gets only the copies that the node cannot make.
func (f Filter) accepts(id laneID, m *cluster.Map) bool {
	return f.covers(id) && f.Attached == id.isAttached(m)
}
