package rebalance

import (
	"time"

	"github.com/placer/placer/cluster"
	"github.com/placer/placer/internal/directory/record"
	"github.com/placer/placer/placement"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

// Observation is what the coordinator saw at one of its passes. Nothing in it may be changed.
type Observation struct {
	At    time.Time
	View  *cluster.View
	Total record.Tally
	// Copies and Drops are still to be made, planned or under way. Drops that a down node owes are not among them.
	Copies         record.Count
	Drops, Failing uint64
	// Blockers are those of the current plan.
	Blockers []*placerv1.Blocker

	// planBlockers are those that the planner found, for the map whose digest is plannedFor.
	planBlockers []*placerv1.Blocker
	plannedFor   uint64
}

// Observed returns the coordinator's latest observation, without asking anybody.
// It is nil on every other node, and before the first.
func (r *Rebalancer) Observed() *Observation {
	if !r.coordinating() {
		return nil
	}
	return r.coordinator.observed.Load()
}

func (c *coordinator) remember(view *cluster.View, b *backlog) {
	o := &Observation{
		At: time.Now(), View: view, Total: b.total,
		Copies: b.planned.Copies, Drops: b.planned.Drops, Failing: b.failing, Blockers: c.absences.tooMany(view),
	}
	for _, m := range view.Members {
		o.Copies.Add(o.Total.Node(m.ID).Incoming)
		if counts(view.Map, m.ID) {
			o.Drops += o.Total.Node(m.ID).Drops.Objects
		}
	}
	if c.current != nil {
		o.planBlockers, o.plannedFor = blockersOf(view.Map, c.current.Plan), c.current.mapDigest
		o.Blockers = append(o.Blockers, o.planBlockers...)
	}
	c.observed.Store(o)
}

// missingCopies is how many copies the policies ask for, less those that the nodes that count will have once the moves in flight finish.
func missingCopies(m *cluster.Map, b *backlog) (missing int64) {
	for _, s := range b.summaries {
		missing += int64(s.CopiesWanted)
	}
	for id, n := range b.total.Nodes {
		if counts(m, placement.NodeID(id)) {
			missing -= int64(n.Stored.Objects + n.Incoming.Objects - n.Outgoing.Objects)
		}
	}
	return missing
}
