package rebalance

import (
	"context"
	"sync/atomic"

	"github.com/placer/placer/internal/directory/record"
	"github.com/placer/placer/internal/directory/router"
	"github.com/placer/placer/placement"
)

// AllMovers makes [Rebalancer.Release] the operator's word on every mover.
const AllMovers record.MoverID = 0

type releaseRequest struct {
	Partitions []placement.Partition
	Mover      record.MoverID
}

// Release takes note that a mover has stopped working on the tasks that it never
// reported, which then count as failed. For [AllMovers] it ends the handouts at
// once, except those of tasks that are still to be done. It returns the number of
// records changed, and is safe to repeat.
func (r *Rebalancer) Release(ctx context.Context, mover record.MoverID) (uint64, error) {
	var released atomic.Uint64
	err := r.Router.ToHomes(ctx, r.Router.All(), func(ctx context.Context, t router.Target) error {
		n, err := call[uint64](ctx, t.Release, releaseRequest{t.Partitions, mover})
		released.Add(n)
		return err
	})
	return released.Load(), err
}

func (d *dispatcher) release(ctx context.Context, in releaseRequest) (released uint64, err error) {
	summaries, err := d.Home.Summaries(ctx, in.Partitions)
	if err != nil {
		return 0, err
	}
	var objects []object
	for i, p := range in.Partitions {
		if summaries[i].Tally.Handouts == 0 {
			continue
		}
		snapshot, err := d.Home.Snapshot(ctx, p, "")
		if err != nil {
			return 0, err
		}
		for namespace, r := range snapshot.Records(isBusy) {
			if snapshot.Resolve(r); (moment{}).release(r, in.Mover) {
				objects = append(objects, object{namespace, r.Key})
			}
		}
	}
	return uint64(len(objects)), d.edit(ctx, len(objects), func(i int) object { return objects[i] },
		func(m moment, _ int, r *record.Record) bool { return m.release(r, in.Mover) })
}

func (m moment) release(r *record.Record, mover record.MoverID) (changed bool) {
	if mover != AllMovers {
		return r.FailHandouts(m.now, func(h record.Handout) bool { return h.Mover == mover })
	}
	return r.EndHandouts(func(h record.Handout) bool { return r.TaskOn(h.Node) == nil })
}

func isBusy(_ record.State, busy bool) bool { return busy }
