package directory

import (
	"bytes"
	"slices"

	"github.com/placer/placer/internal/directory/record"
	"github.com/placer/placer/placement"
)

// attachedVerbs are what nodes do to external records for their attached stores. In all
// but the three steps of a put, the item names the node whose store it is about.
var attachedVerbs = [...]func(*operation) Status{
	Reserve: (*operation).reserveAttached,
	Commit:  (*operation).commit,
	Release: (*operation).release,
	Import:  (*operation).adoptAttached,
	Confirm: (*operation).confirmInLife,
	Forget:  (*operation).forgetAttached,
	Doubt:   (*operation).doubt,
	Discard: (*operation).discard,
}

// reserveAttached is [operation.reserveManaged] for a record that may have no checksum.
// The put must then compare its bytes with the holders'.
func (s *operation) reserveAttached() Status {
	r := s.r
	same := r.Size == s.item.Size && bytes.Equal(r.ExternalChecksum, s.item.Checksum)
	switch state := StatusOf(r); {
	case state == Pending && r.Generation == s.item.Generation:
		return s.beginLife(record.Pending, Reserved)
	case state == Pending && !same:
		return Pending
	case state != Missing && r.ExternalChecksum != nil && !same:
		return s.refuse(Conflict, "the key holds other bytes: %d of them, with SHA-256 %x", r.Size, r.ExternalChecksum)
	case state == Stored:
		status := s.reserve()
		if status == Pending { // its copies are in doubt, and there is no rival to wait for
			return Reserved
		}
		return status
	default:
		return s.reserve()
	}
}

// storeless returns the nodes that a put cannot send an external object to.
func (s *operation) storeless() (nodes []placement.NodeID) {
	for i := 0; s.request.Attached && i < len(s.View.Members); i++ {
		if m := &s.View.Members[i]; !m.HasStore() && m.State != placement.Removed {
			nodes = append(nodes, m.ID)
		}
	}
	return nodes
}

// accountsFor reports whether the record explains a file on a node, if only as one that is coming or going.
func (s *operation) accountsFor(node placement.NodeID) bool {
	return s.r.Holds(node) || s.r.TaskOn(node) != nil
}

// adoptAttached records a file that a node has just seen in its store. Exists means that the directory
// accounts for it, and Pending that it is either a copy which is under way or a file that is in its way.
// If the record has a checksum, the node must have compared the file with that.
func (s *operation) adoptAttached() Status {
	r, node := s.r, s.item.Nodes[0]
	// A record from before etcd was recovered may lack what was acknowledged after it.
	restored := r.Live() && r.Generation.Era() < s.Position().Era()
	switch task := r.TaskOn(node); {
	case restored && r.State == record.Pending && r.Size == s.item.Size:
		s.store()
		s.addHolders(s.item.Nodes)
		return Imported
	case restored && StatusOf(r) == Lost:
		s.replaceLife(record.Stored) // the key may have been deleted and put again
		s.addHolders(s.item.Nodes)
		return Imported
	case task != nil && task.Op == record.Copy:
		return Pending
	case s.accountsFor(node):
		return Exists
	case r.State == record.Pending:
		return s.refuse(Conflict, "the key is being written to other nodes")
	case r.State == record.Deleted && len(r.Tasks) > 0:
		return s.refuse(Conflict, "the key is being deleted")
	case r.Live() && r.Size != s.item.Size:
		return s.conflict()
	case slices.Contains(r.MustAvoid(), node):
		return s.refuse(Conflict, "a request for its file may still arrive; %s", seeRelease)
	default:
		return s.importCopies()
	}
}

// forgetAttached only doubts a last copy, unless the request is an operator's. Its file may be on its way
// after a place, and the next check would then confirm it.
func (s *operation) forgetAttached() Status {
	if s.heldInLife() && len(s.r.Holders) == 1 && !s.request.Fresh {
		return s.doubt()
	}
	return s.forgetInLife()
}

// heldInLife reports whether the item's node is a holder of the life that the item names.
func (s *operation) heldInLife() bool {
	return s.r.State == record.Stored && s.r.Generation == s.item.Generation && s.r.Holds(s.item.Nodes[0])
}

func (s *operation) confirmInLife() Status {
	if !s.heldInLife() {
		return Missing
	}
	return s.confirm()
}

// doubt keeps the copy in the record, so that its file is neither forgotten nor deleted.
// It answers Pending if there is a better copy, which a mover then writes over this one, and otherwise Lost.
func (s *operation) doubt() Status {
	if !s.heldInLife() {
		return Missing
	}
	r, node := s.r, s.item.Nodes[0]
	r.SetTrust(node, max(r.Trust(node), record.Doubted))
	r.SetBacked(false)
	r.RemoveTask(node) // the answer to an earlier confirmation must not count
	s.changed = true
	better := func(t record.Task) bool { return t.Whole && !t.Issued && r.Trust(t.Node) < record.Doubted }
	if r.BestTrust() >= record.Doubted && !slices.ContainsFunc(r.Tasks, better) {
		return Lost
	}
	r.Tasks = append(r.Tasks, record.Task{Op: record.Confirm, Node: node, Position: s.Position(), Size: r.Size})
	return Pending
}

func (s *operation) discard() Status {
	node := s.item.Nodes[0]
	if s.accountsFor(node) {
		return Exists
	}
	if s.r.State == record.Absent {
		s.r.Restart(record.Deleted)
	}
	s.r.Tasks, s.changed = append(s.r.Tasks, record.Task{Op: record.Drop, Node: node, Position: s.Position(), Size: s.item.Size}), true
	return Deleted
}
