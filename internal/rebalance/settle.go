package rebalance

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/placer/placer/internal/directory/record"
	"github.com/placer/placer/internal/each"
	"github.com/placer/placer/internal/rpc"
	"github.com/placer/placer/internal/rpc/peerpb"
	"github.com/placer/placer/placement"
)

// Settle records a mover's answers. It is safe to repeat, and works on any node: the record says whether an answer counts.
func (d *Dispatcher) Settle(ctx context.Context, in *peerpb.SettleRequest) (*peerpb.Nothing, error) {
	answers := each.Map(in.GetAnswers(), decodeAnswer)
	objects := make([]object, len(answers))
	for i, a := range answers {
		if _, err := d.partitions(uint32(a.Partition)); err != nil {
			return nil, err
		}
		key, err := placement.ParseKey(a.Key)
		if err != nil {
			return nil, rpc.Invalid("%v", err)
		}
		objects[i] = object{a.Namespace, key}
	}
	left := make([][]record.Task, len(objects))
	err := d.edit(ctx, len(objects), func(i int) object { return objects[i] }, func(m stepContext, i int, r *record.Record) bool {
		changed := m.finish(r, answers[i], record.MoverID(in.GetMover()))
		left[i] = slices.Clone(r.Tasks)
		return changed
	})
	if err != nil {
		return nil, err
	}

	now := time.Now()
	d.mu.Lock()
	defer d.mu.Unlock()
	for i, a := range answers {
		q, o := d.queues[a.Partition], objects[i]
		own := q.lane(q.laneFor(a.Node, a.Managed, a.Namespace))
		if !slices.ContainsFunc(left[i], func(t record.Task) bool { return t.Node == a.Node }) {
			delete(own.entries, o)
		}
		for _, t := range left[i] {
			if l := q.lane(q.laneFor(t.Node, a.Managed, a.Namespace)); l.entries[o] != nil || len(l.entries) < d.laneLimit() {
				l.track(o, t, now).parked = parking{}
			}
		}
		if e := own.entries[o]; e != nil && e.task.Position == a.Position && a.Result != Abandoned {
			e.from = a.From
			e.fail(a.failure(), now)
		}
	}
	if l := d.leases[in.GetBatch()]; l.live(now) {
		l.until = now
		if in.GetRenew() {
			l.until = now.Add(leaseTime)
		}
	}
	return &peerpb.Nothing{}, nil
}

func (a Answer) failure() string {
	if a.Result == SourceMissing {
		return "the source does not have the object"
	}
	return cmp.Or(a.Cause, "the mover asked for a retry")
}
