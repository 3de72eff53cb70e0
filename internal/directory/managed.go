package directory

import (
	"bytes"

	"github.com/placer/placer/internal/directory/record"
	"github.com/placer/placer/placement"
)

// managedVerbs are the verbs as they apply to objects whose bytes placer keeps.
var managedVerbs = [...]func(*operation) Status{
	Reserve: (*operation).reserveManaged,
	Commit:  (*operation).commitManaged,
	Import:  (*operation).adoptManaged,
	Forget:  (*operation).forgetInLife,
	Have:    (*operation).have,
	Release: (*operation).release,
}

func (s *operation) sameBytes() bool {
	return s.r.Size == s.item.Size && bytes.Equal(s.r.Checksum, s.item.Checksum)
}

func (s *operation) otherBytes() Status {
	return s.refuse(Conflict, "the key holds other bytes: %d of them, with SHA-256 %x", s.r.Size, s.r.Checksum)
}

// reserveManaged answers Pending, with the other checksum, while a rival puts
// other bytes. That is no conflict yet: the rival may have died.
func (s *operation) reserveManaged() Status {
	switch pending := s.r.State == record.Pending; {
	case s.pastFence():
		return Stale
	case pending && s.r.Generation == s.item.Generation:
		return s.beginLife(record.Pending, Reserved)
	case !s.r.Live() || s.sameBytes():
		return s.reserve()
	case pending:
		return Pending
	default:
		return s.otherBytes()
	}
}

func (s *operation) commitManaged() Status {
	if s.pastFence() {
		return Stale
	}
	return s.commit()
}

func (s *operation) release() Status {
	if s.r.State != record.Pending || s.r.Generation != s.item.Generation {
		return Stale
	}
	s.endLife(s.r)
	s.changed = true
	return Deleted
}

// pastFence reports whether a put is too late to store its object.
func (s *operation) pastFence() bool {
	return s.item.BeforeFence != 0 && s.View.CollectionFence >= s.item.BeforeFence && StatusOf(s.r) != Stored
}

func (s *operation) have() Status {
	switch {
	case s.r.State == record.Stored && !s.sameBytes():
		return s.otherBytes()
	case StatusOf(s.r) == Stored:
		return s.hit()
	default:
		return Missing
	}
}

// forgetInLife leaves a later life of the key alone.
func (s *operation) forgetInLife() Status {
	if s.r.State != record.Stored || s.r.Generation != s.item.Generation {
		return Missing
	}
	return s.forget()
}

// adoptManaged records a copy that one node has found on its disk. The item's
// generation is the position at which that copy was written. Exists means that
// the directory accounts for the copy, if only by a task.
func (s *operation) adoptManaged() Status {
	r, node := s.r, s.item.Nodes[0]
	// A put from before etcd was recovered may have been acknowledged.
	orphaned := r.State == record.Pending && s.sameBytes() && r.Generation.Era() < s.Position().Era()
	// Only a restored record can be older than other bytes: the key was put again after the snapshot.
	outlived := r.Live() && !s.sameBytes() && s.item.Generation > r.Generation
	switch member := s.View.Member(node); {
	case member == nil || member.State == placement.Removed:
		return s.refuse(Unavailable, "its node has been removed")
	case r.TaskOn(node) != nil, r.Holds(node) && !orphaned && !outlived:
		return Exists
	case s.item.Generation >= s.Position():
		return s.refuse(Unavailable, `it was written at position %d, which the directory has not reached; run "placerctl recover"`, s.item.Generation)
	case outlived:
		r.Holders = r.Holders[:0] // they owe no drop, as they may have the later bytes too
		s.replaceLife(record.Stored)
		s.addHolders(s.item.Nodes)
	case orphaned:
		s.store()
		s.addHolders(s.item.Nodes)
	case r.State == record.Deleted:
		return s.refuse(Conflict, "the key is being deleted")
	case r.State == record.Pending:
		return s.refuse(Conflict, "the key is being put again")
	case r.State == record.Stored && !s.sameBytes():
		return s.otherBytes()
	case r.State == record.Stored && len(r.Holders) >= record.MaxHolders:
		return s.refuse(Conflict, "it would have more than %d holders", record.MaxHolders)
	case r.State == record.Stored:
		s.addHolders(s.item.Nodes)
	case s.roomForRecord() != nil:
		return s.refuse(Full, "%v", s.roomForRecord())
	default:
		s.replaceLife(record.Stored)
		s.addHolders(s.item.Nodes)
	}
	return Imported
}
