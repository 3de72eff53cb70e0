package directory

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	clientv3 "go.etcd.io/etcd/client/v3"
	"google.golang.org/grpc"
	"google.golang.org/grpc/connectivity"

	"github.com/placer/placer/placement"
)

// proposalPatience is how long a proposal that writes may keep its partitions from other calls.
const proposalPatience = 500 * time.Millisecond

// ErrBusy declines to make a proposal. Nothing has been done.
var ErrBusy = errors.New("the home is busy with other calls")

// proposal is a round whose txn a home has left to its caller.
type proposal struct {
	id       uint64
	conclude func(committed bool)
	once     sync.Once
	expiry   *time.Timer
}

func (p *proposal) end(committed bool) {
	p.once.Do(func() {
		p.conclude(committed)
		p.conclude = nil // it refers to the partitions' memory
	})
}

// Conclude says whether a proposal's txn is known to have succeeded, and returns once
// the home has acted on that. Only the first word counts. To a home that hears none
// in time, it is as if its own txn had timed out: its next compare finds out.
func (h *Home) Conclude(id uint64, committed bool) {
	if p := h.open.Load(); p != nil && p.id == id {
		p.expiry.Stop()
		p.end(committed)
	}
}

// Propose is [Home.ApplySome], but leaves the txn to its caller, who can send several
// homes' as one. The answers count only if that succeeds. If it has puts, the home
// waits for [Home.Conclude] with the same id, which must never be used again.
//
// It is for a request that is safe to repeat. It returns [ErrBusy] rather than
// wait, or if calls could share a txn here.
func (h *Home) Propose(ctx context.Context, id uint64, request *Request, places []int32, answers []Result) (_ *pb.TxnRequest, mapVersion uint64, err error) {
	e, err := h.editFor(ctx, request, places, answers)
	if err != nil {
		return nil, 0, err
	}
	calls, err := h.callsFor(&e)
	if err == nil {
		err = h.Registry.Refusal()
	}
	if err != nil {
		return nil, 0, err
	}
	view := h.Registry.View()
	claimed := h.claimIdle(calls)
	if e.Once || claimed == nil || slices.ContainsFunc(claimed, func(p *partition) bool { return h.needsLoad(p, view) }) {
		h.releaseAll(claimed)
		return nil, 0, ErrBusy
	}
	round, now := make([]*Draft, len(claimed)), h.Now()
	for i, p := range claimed {
		d := h.newDraft(p, view, now)
		for ; len(calls) > 0 && calls[0].partition == p.id; calls = calls[1:] {
			d.run(calls[0])
		}
		d.seal()
		round[i], d.calls = d, nil // nobody waits for them
	}
	j := h.journals.admit(round, func(p placement.Partition) bool { return h.owns(view, p) })
	var t *txn
	p := &proposal{id: id, conclude: func(committed bool) {
		defer h.proposals.Done()
		if h.journals.leave(j, committed); committed {
			h.apply(round, t.entry.Key)
		} else {
			h.abandon(round, nil)
		}
	}}
	if h.recall(ctx, round) != nil {
		p.end(false)
		return nil, 0, ErrBusy // the usual way says what is wrong
	}
	t = compose(h.Registry.Guard(view), round, j)
	if len(t.appends) > 0 {
		p.expiry = time.AfterFunc(proposalPatience, func() { p.end(false) })
		h.open.Store(p)
	} else {
		p.end(true) // memory stays as it is, whatever etcd says
	}
	return t.request(), view.Version, nil
}

// claimIdle takes the partitions of calls, which are in their order, if the home has nothing else to do.
func (h *Home) claimIdle(calls []*call) (claimed []*partition) {
	now := time.Now()
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.stopped || h.claimed > 0 || len(calls) == 0 {
		return nil
	}
	for _, c := range calls {
		if p := h.partitions[c.partition]; !p.claimed {
			p.claimed, p.lastUsed, claimed = true, now, append(claimed, p)
		}
	}
	h.claimed = len(claimed)
	h.proposals.Add(1)
	return claimed
}

func (h *Home) releaseAll(claimed []*partition) {
	for _, p := range claimed {
		h.release(p, nil)
	}
	if claimed != nil {
		h.proposals.Done()
	}
}

func (t *txn) request() *pb.TxnRequest {
	request := &pb.TxnRequest{Compare: make([]*pb.Compare, len(t.guards)), Success: make([]*pb.RequestOp, len(t.appends))}
	for i := range t.guards {
		request.Compare[i] = t.guards[i].GetCompare()
	}
	for i, put := range t.appends {
		request.Success[i] = &pb.RequestOp{Request: &pb.RequestOp_RequestPut{RequestPut: &pb.PutRequest{Key: put.KeyBytes(), Value: put.ValueBytes()}}}
	}
	return request
}

// CanCarry reports whether this node seems able to use etcd just now.
func (h *Home) CanCarry() bool {
	return h.Registry.Refusal() == nil && h.Etcd.ActiveConnection().GetState() == connectivity.Ready
}

// Carry sends proposals' txns as one, once. After an error it may have succeeded, or may still.
func (h *Home) Carry(ctx context.Context, txns []*pb.TxnRequest) (committed bool, err error) {
	if err := h.Registry.Refusal(); err != nil {
		return false, err
	}
	all := new(pb.TxnRequest)
	for _, t := range txns {
		guards := t.GetCompare()
		// Each begins with the map's, which is mostly the same.
		if len(all.Compare) > 0 && len(guards) > 0 && bytes.Equal(guards[0].GetKey(), all.Compare[0].GetKey()) && bytes.Equal(guards[0].GetValue(), all.Compare[0].GetValue()) {
			guards = guards[1:]
		}
		all.Compare, all.Success = append(all.Compare, guards...), append(all.Success, t.GetSuccess()...)
	}
	if len(all.Success) == 0 && len(all.Compare) > 0 { // see inquiry
		all.Failure = []*pb.RequestOp{{Request: &pb.RequestOp_RequestRange{RequestRange: &pb.RangeRequest{Key: all.Compare[0].GetKey()}}}}
	}
	ctx, cancel := context.WithTimeout(ctx, txnTimeout)
	defer cancel()
	response, err := clientv3.RetryKVClient(h.Etcd).Txn(ctx, all, grpc.WaitForReady(true))
	return response.GetSucceeded(), err
}
