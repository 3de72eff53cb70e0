package rebalance

import (
	"context"
	"slices"
	"time"

	"github.com/placer/placer/cluster"
	"github.com/placer/placer/internal/directory/record"
	"github.com/placer/placer/internal/directory/router"
	"github.com/placer/placer/internal/rpc/peerpb"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

// Work is what holds up the moves that the homes know of.
type Work struct {
	// Failing counts the tasks that await another try.
	Failing uint64
	// NeedsMover means that tasks wait for a user's mover, and none is connected for them.
	NeedsMover bool
	// LimitedMovers means that users' movers are connected, but each only for some namespaces.
	LimitedMovers bool
	// Blockers are those of the current plan.
	Blockers []*placerv1.Blocker
}

// Glance returns the work, and the exact sum of all records. Unlike Progress, it makes nobody plan, scan or write.
func (r *Rebalancer) Glance(ctx context.Context) (Work, record.Tally, error) {
	b, err := r.gatherBacklog(ctx, func(ctx context.Context, t router.Target, in *peerpb.Partitions) (*peerpb.Backlog, error) {
		return t.PeekBacklog(ctx, in)
	})
	needsMover := len(b.External) > 0 && !b.moverConnected() || b.outOfScope()
	return Work{Failing: b.failing, NeedsMover: needsMover, LimitedMovers: b.onlyLimited(), Blockers: b.Blockers}, b.total, err
}

// PeekBacklog is GetBacklog as of the last scan. The coordinator adds its plan's blockers.
func (d *Dispatcher) PeekBacklog(ctx context.Context, in *peerpb.Partitions) (*peerpb.Backlog, error) {
	partitions, err := d.partitions(in.GetPartitions()...)
	if err != nil {
		return nil, err
	}
	summaries, err := d.Home.Summaries(ctx, partitions)
	if err != nil {
		return nil, err
	}
	b := d.backlogOf(partitions, summaries)
	if o := d.Observed(); o != nil && slices.Contains(partitions, 0) && o.plannedFor == mapDigest(d.registry.View()) {
		b.Blockers = o.planBlockers
	}
	return b, nil
}

// Away returns how long each node has been away that is not down yet, by name, and whether they are too many to repair.
func (r *Rebalancer) Away(view *cluster.View) (away map[string]time.Duration, tooMany bool) {
	away = map[string]time.Duration{}
	for id, silence := range r.absences.update(view) {
		away[view.Member(id).Name] = silence
	}
	return away, len(away) > mayBeAway(view)
}
