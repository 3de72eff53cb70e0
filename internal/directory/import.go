package directory

import (
	"cmp"
	"slices"

	"github.com/placer/placer/internal/directory/record"
	"github.com/placer/placer/placement"
)

// importCopies records copies on a list's word, so they are never confirmed.
func (s *operation) importCopies() Status {
	r, state := s.r, StatusOf(s.r)
	if state != Missing && r.Size != s.item.Size {
		return s.conflict()
	}
	// Nobody has vouched for a pending record's holders, so they do not carry over.
	newLife := state == Missing || state == Pending
	var added []placement.NodeID
	for _, id := range s.item.Nodes {
		if (newLife || !r.Holds(id)) && !slices.Contains(added, id) {
			added = append(added, id)
		}
	}
	if len(added) == 0 {
		s.stamp()
		return Exists
	}
	if refusal := s.checkImport(state, added); refusal != 0 {
		return refusal
	}
	if newLife {
		s.replaceLife(record.Stored)
	}
	namespace := s.request.Namespace
	wanted := CopiesWanted(s.View.Map, namespace, r)
	for _, id := range added {
		trust := record.Unconfirmed
		if s.View.Member(id).HasDropped || r.Moved {
			trust, s.reason = record.Doubted, "the list may be stale, since copies have left its node; no dedup hit rests on these copies"
		}
		r.AddHolder(id, trust)
	}
	// Copies that were surplus before this import stay surplus.
	if keep := min(len(r.Holders), wanted+len(added)); keep > s.View.Policy(namespace, false).Copies {
		r.Keep, s.reason = keep, cmp.Or(s.reason, s.whyKept())
	}
	s.stamp()
	s.changed = true
	return Imported
}

// whyKept names the command that gives up the copies beyond the namespace's replicas.
func (s *operation) whyKept() string {
	command := "config set replicas N"
	if namespace := s.request.Namespace; s.View.Namespaces[namespace].Replicas != 0 {
		command = "namespace set " + string(namespace) + " --replicas N"
	}
	return `more copies than replicas, which all stay until you agree to "placerctl ` + command + `"`
}

// checkImport returns why nodes cannot be added as holders, or 0.
func (s *operation) checkImport(state Status, added []placement.NodeID) Status {
	for _, id := range added {
		switch member := s.View.Member(id); {
		case member == nil || member.State == placement.Removed:
			return s.refuse(Unavailable, "one of its nodes has just been removed")
		case state == Stored && s.r.Moved && !s.request.Fresh:
			return s.refuse(Stale, `it has moved, so the list may be stale; if %s has a copy, list that node afresh for "placerctl fsck --node %[1]s -f LIST --adopt"`, member.Name)
		case slices.Contains(s.r.MustAvoid(), id):
			return s.refuse(Unavailable, "a mover may still drop its copy on %s; %s", member.Name, seeRelease)
		}
	}
	switch {
	case len(s.r.Holders)+len(added) > record.MaxHolders:
		return s.refuse(Conflict, "it would have more than %d holders", record.MaxHolders)
	case state == Missing && s.roomForRecord() != nil:
		return s.refuse(Full, "%v", s.roomForRecord())
	default:
		return 0
	}
}

// confirm takes an inventory's word that a store has a copy which the record names.
func (s *operation) confirm() Status {
	r, node := s.r, s.item.Nodes[0]
	if r.State != record.Stored || !r.Holds(node) {
		return Missing
	}
	switch doubted := r.Trust(node) >= record.Doubted; {
	case r.Trust(node) == record.Confirmed:
		return Exists
	case doubted && !s.request.Fresh:
		return s.refuse(Stale, "the copy is in doubt, and the list may be the very one that is stale")
	case doubted && r.BestTrust() < record.Doubted && !r.Key.IsDigest():
		// An old disk may have an earlier life of the key, with the same size.
		if r.TaskOn(node) == nil {
			r.Tasks, s.changed = append(r.Tasks, record.Task{Op: record.Confirm, Node: node, Position: s.Position(), Size: r.Size}), true
		}
		return Pending
	default:
		r.SetTrust(node, record.Confirmed)
		s.changed = true
		return Confirmed
	}
}
