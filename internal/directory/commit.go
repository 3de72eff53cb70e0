package directory

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/cenkalti/backoff/v5"

	"github.com/placer/placer/cluster"
	"github.com/placer/placer/internal/directory/etcdlog"
	"github.com/placer/placer/placement"
)

const (
	// etcd allows 128 operations in a txn, and a partition takes two.
	roundPartitions = 60
	// A round ends once it is this large. One more call still fits etcd's 1.5 MiB.
	roundBytes = 256 << 10

	txnTimeout  = 4 * time.Second
	txnAttempts = 4
	txnBackoff  = 100 * time.Millisecond
)

var errOutcomeUnknown = errors.New("another node wrote at the same moment, and the log no longer shows which write won")

// commitRounds is the group commit: it takes whatever calls are waiting, on all
// partitions, and settles them with one txn.
func (h *Home) commitRounds(ctx context.Context, loading *sync.WaitGroup) {
	for p := h.nextReady(true); p != nil; p = h.nextReady(true) {
		var round []*Draft
		view, now, bytes := h.Registry.View(), h.Now(), 0
		for ; p != nil; p = h.nextReady(false) {
			if h.needsLoad(p, view) {
				stale := p
				loading.Go(func() { h.load(ctx, stale) })
				continue
			}
			d := h.newDraft(p, view, now)
			for bytes+d.bytes < roundBytes {
				c := h.nextCall(p)
				if c == nil {
					break
				}
				d.run(c)
			}
			if len(d.calls) == 0 {
				h.release(p, nil)
				continue
			}
			d.seal()
			round, bytes = append(round, d), bytes+d.bytes
			if bytes >= roundBytes || len(round) == roundPartitions {
				break
			}
		}
		h.shareWork()
		if len(round) > 0 {
			h.commit(ctx, view, round)
		}
	}
}

// commit runs a round's txn, answers or requeues its calls, and releases its partitions.
func (h *Home) commit(ctx context.Context, view *cluster.View, round []*Draft) {
	j := h.journals.admit(round, func(p placement.Partition) bool { return slices.Contains(h.ownPartitions(view), p) })
	if verdict := h.recall(ctx, round); verdict != nil {
		h.journals.leave(j, false)
		h.abandon(round, verdict)
		return
	}
	t := compose(h.Registry.Guard(view), round, j)
	response, err := h.send(ctx, round, clientv3.OpTxn(t.guards, t.appends, t.inquiry()))
	h.journals.leave(j, err == nil && response.Succeeded)
	if err != nil {
		h.abandon(round, func(*call) error { return err })
		return
	}
	fate := t.fate(response)
	if fate == etcdlog.Applied {
		h.apply(round, t.entry.Key)
		return
	}

	h.markStale(ctx, round)
	_, err = h.refresh(ctx)
	h.abandon(round, func(c *call) error {
		if c.once && fate == etcdlog.Unknown {
			return errOutcomeUnknown
		}
		return err
	})
}

// markStale finds the partitions that have failed a round's compare. Asking in
// the round's own txn would cost etcd more for every round that succeeds.
func (h *Home) markStale(ctx context.Context, round []*Draft) {
	ctx, cancel := context.WithTimeout(ctx, txnTimeout)
	defer cancel()
	var gets []clientv3.Op
	for _, d := range round {
		gets = append(gets, d.partition.log.GetHead())
		if d.partition.contents.lastEntry() != "" {
			gets = append(gets, etcdlog.CountEntry(d.partition.contents.lastEntry()))
		}
	}
	response, err := h.Etcd.Txn(ctx).Then(gets...).Commit()
	next := 0
	answer := func() *pb.RangeResponse {
		next++
		return response.Responses[next-1].GetResponseRange()
	}
	for _, d := range round {
		p, c := d.partition, d.partition.contents
		if err != nil {
			p.stale = true
			continue
		}
		head, lent, err := p.log.DecodeHead(answer().Kvs)
		if c.loan == nil {
			p.stale = err != nil || head != c.head || lent.Made()
		} else {
			lost := c.loan.entry != "" && answer().Count == 0
			p.stale = err != nil || lent != c.loan.Loan || lost
		}
	}
}

// send gets etcd's verdict on a txn. One that timed out may have committed, or
// may still, so it is sent again unchanged: its compares let at most one sending
// through. After an error its fate is unknown, and the next round's compare finds out.
func (h *Home) send(ctx context.Context, round []*Draft, txn clientv3.Op) (*clientv3.TxnResponse, error) {
	if err := h.Registry.Refusal(); err != nil {
		return nil, err
	}
	var response clientv3.OpResponse
	err := h.retry(ctx, func(ctx context.Context) (err error) {
		response, err = h.Etcd.Do(ctx, txn)
		if err != nil && !slices.ContainsFunc(round, (*Draft).awaited) {
			return backoff.Permanent(err)
		}
		return err
	})
	return response.Txn(), err
}

// retry repeats a write to etcd for long enough to outlast a change of leader.
func (h *Home) retry(ctx context.Context, write func(context.Context) error) error {
	_, err := backoff.Retry(ctx, func() (any, error) {
		ctx, cancel := context.WithTimeout(ctx, txnTimeout)
		defer cancel()
		err := write(ctx)
		if errors.Is(err, rpctypes.ErrNoSpace) || unreadable(err) {
			return nil, backoff.Permanent(err)
		}
		return nil, err
	}, backoff.WithBackOff(backoff.NewConstantBackOff(txnBackoff)), backoff.WithMaxTries(txnAttempts))
	switch {
	case err == nil, unreadable(err):
		return err
	case ctx.Err() != nil:
		return errStopping
	default:
		return h.etcdError(err)
	}
}

func (d *Draft) awaited() bool {
	return slices.ContainsFunc(d.calls, func(c *call) bool { return c.ctx.Err() == nil })
}

// apply changes memory, now that etcd has said yes.
func (h *Home) apply(round []*Draft, entry string) {
	for _, d := range round {
		if d.body != nil {
			c := d.partition.contents
			for _, s := range d.shelves {
				s.kept.Warm(s.hashes) // again, since other work has run meanwhile
			}
			if err := c.Apply(d.body); err != nil {
				panic(fmt.Sprintf("directory: a segment that this node wrote does not read back: %v", err))
			}
			if d.journal != nil {
				c.noteEntry(d.journal, entry)
			}
			c.head = d.next
			h.chooser.settle(d, true)
		}
	}
	// All answers go out together, so that the callers' next calls share a txn again.
	for _, d := range round {
		for _, c := range d.calls {
			c.done <- nil
		}
	}
	for _, d := range round {
		h.release(d.partition, nil)
	}
}

// abandon discards a round. A call for which verdict returns nil is planned again.
func (h *Home) abandon(round []*Draft, verdict func(*call) error) {
	for _, d := range round {
		h.chooser.settle(d, false)
		var again []*call
		for _, c := range d.calls {
			if err := verdict(c); err != nil {
				c.done <- err
			} else {
				again = append(again, c)
			}
		}
		h.release(d.partition, again)
	}
}

func (h *Home) refresh(ctx context.Context) (*cluster.View, error) {
	ctx, cancel := context.WithTimeout(ctx, txnTimeout)
	defer cancel()
	return h.Registry.Refresh(ctx)
}
