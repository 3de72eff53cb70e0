package directory

import (
	"errors"
	"fmt"
	"slices"

	"github.com/placer/placer/internal/record"
	"github.com/placer/placer/internal/units"
	"github.com/placer/placer/placement"
)

func (s *step) reserve() Status {
	switch state := StatusOf(s.r); {
	case state != Missing && s.r.Size != s.item.Size:
		return s.conflict()
	case state == Stored:
		s.stamp()
		return Exists
	case state == Pending && s.holdersReachable():
		s.stamp()
		// This writer needs time to upload too.
		if now := s.unixNow(); now > s.r.ReservedAt+uint64(s.View.Settings.PendingTTL.Seconds()/4) {
			s.r.ReservedAt, s.changed = now, true
		}
		return Pending
	default:
		return s.beginLife(record.Pending, Reserved)
	}
}

func (s *step) commit() Status {
	if !s.r.Live() || s.r.Generation != s.item.Generation || len(s.r.Holders) == 0 {
		return Stale
	}
	s.store()
	return Committed
}

func (s *step) place() Status {
	switch state := StatusOf(s.r); {
	case state != Missing && s.r.Size != s.item.Size:
		return s.conflict()
	case state == Stored:
		s.stamp()
		return Exists
	case state == Pending && len(s.r.Holders) > 0:
		s.store()
		return Placed
	default:
		return s.beginLife(record.Stored, Placed)
	}
}

func (s *step) delete() Status {
	r := s.r
	if !r.Live() {
		if s.request.NoDrop {
			// The caller has taken over drops that it first left to a mover.
			before := len(r.Tasks)
			r.Tasks = slices.DeleteFunc(r.Tasks, func(t record.Task) bool { return !t.Issued })
			s.changed = len(r.Tasks) < before
		}
		return Missing
	}
	if s.item.Generation != 0 && s.item.Generation != r.Generation {
		return Stale
	}
	if s.request.UnusedSince != 0 && r.Epoch >= s.request.UnusedSince || s.View.EpochIsVoid(s.request.UnusedSince) {
		return Used
	}
	if s.request.NoDrop && r.Checksum == nil {
		r.Holders = r.Holders[:0]
	}
	s.endLife(r)
	s.changed = true
	return Deleted
}

// adopt is Import.
func (s *step) adopt() Status {
	r, nodes := s.r, s.item.Nodes
	state := StatusOf(r)
	if state != Missing && r.Size != s.item.Size {
		return s.conflict()
	}
	added := 0
	for _, id := range nodes {
		member := s.View.Member(id)
		if member == nil || member.State == placement.Removed {
			return s.refuse(Unavailable, "one of its nodes has just been removed")
		}
		if task := r.TaskOn(id); task != nil && task.Issued {
			return s.refuse(Unavailable, "a mover is busy with its copy on %s", member.Name)
		}
		if !r.Holds(id) {
			added++
		}
	}
	switch {
	case state == Stored && added == 0:
		s.stamp()
		return Exists
	case len(r.Holders)+added > record.MaxHolders:
		return s.refuse(Conflict, "it would have more than %d holders", record.MaxHolders)
	case state == Missing && s.roomForRecord() != nil:
		return s.refuse(Full, "%v", s.roomForRecord())
	case state == Missing || state == Pending:
		// Nobody has vouched for a pending record's holders, so they do not carry over.
		s.replaceLife(record.Stored, nodes)
	default:
		s.addHolders(nodes)
		s.stamp()
	}
	return Imported
}

func (s *step) forget() Status {
	if !s.r.RemoveHolder(s.item.Nodes[0]) {
		return Missing
	}
	s.r.Resolve(s.View.Topology)
	s.changed = true
	return Forgotten
}

func (s *step) conflict() Status {
	return s.refuse(Conflict, "the key is recorded with size %d, not %d", s.r.Size, s.item.Size)
}

func (s *step) refuse(status Status, format string, args ...any) Status {
	s.reason = fmt.Sprintf(format, args...)
	return status
}

// stamp shields the record from a collection that has begun. It writes once an epoch.
func (s *step) stamp() {
	if epoch := s.View.Epochs[s.request.Namespace]; epoch > s.r.Epoch {
		s.r.Epoch, s.changed = epoch, true
	}
}

func (s *step) store() {
	s.stamp()
	if s.r.State != record.Stored {
		s.r.State, s.changed = record.Stored, true
	}
}

// holdersReachable reports whether a writer could upload to a pending record's holders.
func (s *step) holdersReachable() bool {
	return len(s.r.Holders) > 0 && !slices.ContainsFunc(s.r.Holders, func(id placement.NodeID) bool { return !s.Alive(id) })
}

// beginLife gives the key new holders under a new generation, or leaves it as it is.
func (s *step) beginLife(state record.State, success Status) Status {
	if !s.r.Live() {
		if err := s.roomForRecord(); err != nil {
			return s.refuse(Full, "%v", err)
		}
	}
	// A mover may act on an issued task at any moment, so the key must not return there.
	// placer's own store goes by positions, and needs no such care.
	var avoid []placement.NodeID
	if s.request.Managed {
		avoid = s.item.Nodes
	}
	for _, task := range s.r.Tasks {
		if task.Issued && !s.request.Managed {
			avoid = append(avoid, task.Node)
		}
	}
	var buffer [placement.MaxReplicas]placement.NodeID
	holders, err := s.choose(buffer[:0], s.View.Replicas(s.request.Managed), s.item.Size, avoid)
	switch {
	case err == nil:
		s.replaceLife(state, holders)
		return success
	case len(avoid) > 0 && !s.request.Managed:
		return s.refuse(Unavailable, "%v, while a mover has yet to drop its earlier copies from %s", err, units.Count(len(avoid), "node", ""))
	case errors.Is(err, placement.ErrFull):
		return s.refuse(Full, "%v; add a node or delete objects", err)
	default:
		return s.refuse(Unavailable, "%v", err)
	}
}

func (s *step) replaceLife(state record.State, holders []placement.NodeID) {
	r := s.r
	if r.Live() {
		s.endLife(r)
	}
	*r = record.Record{Key: r.Key, State: state, Size: s.item.Size, Generation: s.Position(), Holders: r.Holders[:0], Tasks: r.Tasks}
	r.Checksum = s.item.Checksum
	if state == record.Pending {
		r.ReservedAt = s.unixNow()
	}
	s.addHolders(holders)
	s.stamp()
}

// addHolders withdraws the nodes' drops, which no mover can have seen.
func (s *step) addHolders(nodes []placement.NodeID) {
	for _, id := range nodes {
		if !s.r.Holds(id) {
			s.r.RemoveTask(id)
			s.r.Holders = append(s.r.Holders, id)
		}
	}
	s.changed = true
}

// endLife makes r Deleted, and owes a drop wherever it may have bytes.
func (d *Draft) endLife(r *record.Record) {
	for i := range r.Tasks {
		task := &r.Tasks[i]
		task.Whole = false
		if task.Op == record.Copy {
			// It stays issued: the copy may be landing just now.
			task.Op, task.Position, task.Replaces = record.Drop, d.Position(), 0
		}
	}
	if r.State == record.Pending && r.Generation.Era() < d.View.Era {
		r.Holders = r.Holders[:0] // its commit may be among what etcd lost, so its bytes are an operator's to judge
	}
	for _, id := range r.Holders {
		if r.Checksum != nil || !d.View.Settings.ForgetDrops {
			r.Tasks = append(r.Tasks, record.Task{Op: record.Drop, Node: id, Position: d.Position(), Size: r.Size})
		}
	}
	*r = record.Record{Key: r.Key, State: record.Deleted, Holders: r.Holders[:0], Tasks: r.Tasks}
}

func (d *Draft) unixNow() uint64 { return uint64(max(0, d.Now.Unix())) }

func (d *Draft) roomForRecord() error {
	if d.partition.contents.liveBytes > record.MaxTableBytes {
		return fmt.Errorf("partition %d holds as many records as one partition can", d.partition.id)
	}
	return d.home.space.refusal()
}
