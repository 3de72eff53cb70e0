package cluster

import (
	"context"
	"slices"
)

// Tick advances the map's clock, and returns it. Each record notes the clock at
// which it was written. So one change to the map can say "do not trust what older
// records say of this node", without rewriting them.
func (m *Map) Tick() uint64 {
	m.Clock++
	return m.Clock
}

// Unchecked reports whether the node has yet to compare its managed objects with
// the directory. Until then its disk may be an older copy of itself.
func (m *Member) Unchecked() bool { return m.Checked < m.Starts }

// SetDown marks a member as down, or as back. The copies of a node that comes
// back have been written off meanwhile, so they must be confirmed again.
func (m *Map) SetDown(member *Member, down bool) {
	if member.Down && !down {
		member.Starts++
		member.ReturnedAt = m.Tick()
	}
	member.Down = down
}

// NoteDrops sets [Member.HasDropped] on the members that match. It is safe to
// repeat, and does not contact etcd if this node knows that it is done.
func (r *Registry) NoteDrops(ctx context.Context, match func(*Member) bool) error {
	if !slices.ContainsFunc(r.View().Members, func(m Member) bool { return !m.HasDropped && match(&m) }) {
		return nil
	}
	_, err := r.Update(ctx, func(m *Map) error {
		for i := range m.Members {
			member := &m.Members[i]
			member.HasDropped = member.HasDropped || match(member)
		}
		return nil
	})
	return err
}
