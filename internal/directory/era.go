package directory

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/placer/placer/cluster"
	"github.com/placer/placer/internal/directory/etcdlog"
	"github.com/placer/placer/internal/directory/record"
	"github.com/placer/placer/internal/etcd"
	"github.com/placer/placer/internal/wait"
	"github.com/placer/placer/placement"
)

const watchEtcdInterval = 5 * time.Second

// standing is where a log that ends at head stands in a map's era. What was
// seen in earlier eras is below it, and so no longer counts.
func standing(head record.Position, view *cluster.View) record.Position {
	return max(head, record.Position(view.FirstPosition()))
}

// watchEtcd counts etcd's members, and checks that it has lost no writes.
func (h *Home) watchEtcd(ctx context.Context) {
	// A loan that lasts from one look to the next has no home that is writing to it.
	loans := map[placement.Partition]etcdlog.Loan{}
	lingers := func(p placement.Partition, loan etcdlog.Loan) bool {
		same := loans[p] == loan
		loans[p] = loan
		return same
	}
	for range wait.Every(ctx, watchEtcdInterval) {
		attempt, cancel := context.WithTimeout(ctx, watchEtcdInterval)
		_ = h.checkHeads(attempt, lingers) // a refusal is reported by whoever meets it
		if counted, err := etcd.CountMembers(attempt, h.Etcd); err == nil {
			h.members.Store(&counted)
		}
		cancel()
	}
}

// CheckHeads makes the node refuse its etcd if a log in etcd ends before what it has seen. A
// home finds that out for its own partitions only.
func (h *Home) CheckHeads(ctx context.Context) error {
	return h.checkHeads(ctx, func(placement.Partition, etcdlog.Loan) bool { return true })
}

// checkHeads follows a lent log to its end only if it is told to, since that closes the journal.
func (h *Home) checkHeads(ctx context.Context, follow func(placement.Partition, etcdlog.Loan) bool) error {
	err := h.checkHeadsUnder(ctx, h.Registry.View(), follow)
	for errors.Is(err, errMapChanged) {
		var view *cluster.View
		if view, err = h.Registry.Refresh(ctx); err == nil {
			err = h.checkHeadsUnder(ctx, view, follow)
		}
	}
	return err
}

var errMapChanged = errors.New("the map has changed")

func (h *Home) checkHeadsUnder(ctx context.Context, view *cluster.View, follow func(placement.Partition, etcdlog.Loan) bool) error {
	const headsPerTxn = 100
	for some := range slices.Chunk(h.partitions, headsPerTxn) {
		var seen []uint64 // before reading, so that no head can rightly be lower
		var gets []clientv3.Op
		for _, p := range some {
			seen, gets = append(seen, h.Neighbours.Seen(p.id)), append(gets, p.log.GetHead())
		}
		response, err := h.Etcd.Txn(ctx).If(h.Registry.Guard(view)).Then(gets...).Commit()
		if err != nil {
			return h.etcdError(err)
		}
		if !response.Succeeded {
			return errMapChanged
		}
		for i, answer := range response.Responses {
			p := some[i]
			behind := func(end etcdlog.Mark) bool { return uint64(standing(end.Position, view)) < seen[i] }
			head, loan, err := p.log.DecodeHead(answer.GetResponseRange().Kvs)
			if err == nil && loan.Made() && behind(head) {
				if !follow(p.id, loan) {
					continue
				}
				head, err = p.log.End(ctx, loan)
			}
			if err != nil || !behind(head) {
				continue
			}
			// Damage, such as a log without its head, is confined to its partition.
			if p.log.CheckEnds(ctx) == nil {
				return h.Registry.Refuse(view.Era, fmt.Sprintf("partition %d ends at position %d, and was seen at %d", p.id, head.Position, seen[i]))
			}
		}
	}
	return nil
}
