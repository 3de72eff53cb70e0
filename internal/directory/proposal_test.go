package directory

import (
	"errors"
	"sync/atomic"
	"testing"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"

	"github.com/placer/placer/internal/await"
)

// proposed is a home's proposal, as its caller has it.
type proposed struct {
	home    *testHome
	id      uint64
	txn     *pb.TxnRequest
	results []Result
}

var proposalIDs atomic.Uint64

func (p proposed) conclude(committed bool) { p.home.Conclude(p.id, committed) }

func (h *testHome) tryPropose(r *Request) (p proposed, err error) {
	p = proposed{home: h, id: proposalIDs.Add(1), results: make([]Result, len(r.Items))}
	p.txn, _, err = h.Propose(h.t.Context(), p.id, r, Places(len(r.Items)), p.results)
	return p, err
}

// propose waits for the home to be idle, which it is soon after its last answer.
func (h *testHome) propose(r *Request) (p proposed) {
	h.t.Helper()
	await.Until(h.t, func() (err error) {
		p, err = h.tryPropose(r)
		return err
	})
	return p
}

func (h *testHome) carry(proposals ...proposed) bool {
	h.t.Helper()
	var txns []*pb.TxnRequest
	for _, p := range proposals {
		txns = append(txns, p.txn)
	}
	committed, err := h.Carry(h.t.Context(), txns)
	h.check(err)
	return committed
}

// throughProposal returns nil if the request must go the usual way.
func (h *testHome) throughProposal(r *Request) []Result {
	h.t.Helper()
	p, err := h.tryPropose(r)
	if errors.Is(err, ErrBusy) {
		return nil
	}
	h.check(err)
	committed := h.carry(p)
	if p.conclude(committed); !committed {
		return nil
	}
	return p.results
}

// split returns keys by their partition, of two.
func (h *testHome) split(keys []Item) (shares [2][]Item) {
	topology := h.Registry.View().Topology
	for _, key := range keys {
		p, _ := topology.Partition(topology.Fingerprint("default", key.Key))
		shares[p] = append(shares[p], key)
	}
	return shares
}

func TestProposalsCommitTogetherOrNotAtAll(t *testing.T) {
	w := journalWorld(t, 2)
	a, b, rival := w.busyHome(), w.home(), w.home()
	b.loadAll()
	for i, raced := range []bool{false, true} {
		keys := digests(10*i, 10)
		shares := a.split(keys)
		first := a.propose(request(Place, shares[0]...))
		second := b.propose(request(Place, shares[1]...))
		want := Stored
		if second.results[0].Status != Placed {
			t.Fatalf("the proposal came with %+v", second.results[0])
		} else if raced {
			rival.expect(Place, a.split(digests(100, 10))[1][0], Placed)
			want = Missing
		}
		committed := rival.carry(first, second)
		if committed == raced {
			t.Fatalf("raced is %t, and committed too", raced)
		}
		first.conclude(committed)
		second.conclude(committed)
		a.expectOf(request(Locate, shares[0]...), want)
		b.expectOf(request(Locate, shares[1]...), want)
		w.home().expectOf(request(Locate, keys...), want)
		a.loadAll()
		b.loadAll()
	}
}

func TestAProposedReadFailsIfItIsOutdated(t *testing.T) {
	for _, busy := range []bool{false, true} {
		t.Run("", func(t *testing.T) {
			w := journalWorld(t, 1)
			h := w.home()
			if busy {
				h.becomeBusy()
			}
			h.expect(Place, item("k"), Placed)
			w.expectJournal(busy)
			p := h.propose(request(Locate, item("k")))
			if len(p.txn.GetSuccess()) > 0 || p.results[0].Status != Stored || !h.carry(p) {
				t.Fatalf("%v with %+v", p.txn, p.results)
			}
			w.home().expect(Delete, item("k"), Deleted)
			if p = h.propose(request(Locate, item("k"))); h.carry(p) {
				t.Error("a deleted key was confirmed as stored")
			}
		})
	}
}

func TestAHomeThatHearsNoConclusionFindsOut(t *testing.T) {
	for _, c := range []struct{ busy, sent bool }{{false, false}, {false, true}, {true, false}, {true, true}} {
		t.Run("", func(t *testing.T) {
			h := journalWorld(t, 1).home()
			if c.busy {
				h.becomeBusy()
			}
			h.expect(Place, item("earlier"), Placed)
			p := h.propose(request(Place, item("k")))
			want := Placed
			if c.sent && h.carry(p) {
				want = Exists
			}
			h.expect(Place, item("k"), want) // which waits for the proposal to expire
			h.expect(Delete, item("k"), Deleted)
			if p.conclude(true); h.carry(p) {
				t.Error("its txn could still commit")
			}
			h.expect(Locate, item("k"), Missing)
		})
	}
}

func TestAHomeDeclinesWhatWouldWaitOrCannotBeRepeated(t *testing.T) {
	h := journalWorld(t, 2).home()
	declines := func(why string, r *Request) {
		t.Helper()
		if _, err := h.tryPropose(r); !errors.Is(err, ErrBusy) {
			t.Errorf("%s: %v", why, err)
		}
	}
	declines("nothing is loaded", request(Locate, item("k")))
	h.loadAll()
	h.propose(request(Locate, item("k")))
	declines("a delete", request(Delete, item("k")))
	held, release := make(chan struct{}), make(chan struct{})
	h.onNextAppend(func(send func() error) error {
		close(held)
		<-release
		return send()
	})
	done := make(chan error)
	go func() { done <- h.failure(Place, item("k")) }()
	<-held
	declines("a txn is under way", request(Locate, digests(0, 10)...))
	close(release)
	h.check(<-done)
}
