package rebalance

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/placer/placer/internal/directory/record"
	"github.com/placer/placer/internal/rpc"
	"github.com/placer/placer/placement"
)

type settleRequest struct {
	Batch   uint64
	Mover   record.MoverID
	Answers []Answer
	// Renew extends the batch's lease. Otherwise it ends, and what has no answer is free again.
	Renew bool
}

// settle is safe to repeat, and works on any node: the record says whether an answer counts.
func (d *dispatcher) settle(ctx context.Context, in settleRequest) (none, error) {
	objects := make([]object, len(in.Answers))
	for i, a := range in.Answers {
		key, err := placement.ParseKey(a.Key)
		if err := cmp.Or(err, d.checkPartitions(a.Partition)); err != nil {
			return none{}, rpc.Invalid("%v", err)
		}
		objects[i] = object{a.Namespace, key}
	}
	left := make([][]record.Task, len(objects))
	err := d.edit(ctx, len(objects), func(i int) object { return objects[i] }, func(m moment, i int, r *record.Record) bool {
		changed := m.finish(r, in.Answers[i], in.Mover)
		left[i] = slices.Clone(r.Tasks)
		return changed
	})
	if err != nil {
		return none{}, err
	}

	now := time.Now()
	d.mu.Lock()
	defer d.mu.Unlock()
	for i, a := range in.Answers {
		q, o := d.queues[a.Partition], objects[i]
		own := q.lane(laneID{a.Node, a.Managed})
		if !slices.ContainsFunc(left[i], func(t record.Task) bool { return t.Node == a.Node }) {
			delete(own.entries, o)
		}
		for _, t := range left[i] {
			if l := q.lane(laneID{t.Node, a.Managed}); l.entries[o] != nil || len(l.entries) < d.laneLimit() {
				l.track(o, t, now).parked = parking{}
			}
		}
		if e := own.entries[o]; e != nil && e.task.Position == a.Position && a.Result != Abandoned {
			e.from = a.From
			e.fail(a.failure(), now)
		}
	}
	if l := d.leases[in.Batch]; l.live(now) {
		if l.until = now; in.Renew {
			l.until = now.Add(leaseTime)
		}
	}
	return none{}, nil
}

func (a Answer) failure() string {
	if a.Result == SourceMissing {
		return "the source does not have the object"
	}
	return cmp.Or(a.Cause, "the mover asked for a retry")
}
