package directory

import (
	"errors"
	"testing"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"

	"github.com/placer/placer/internal/await"
)

// propose waits for the home to be idle, which it is soon after its last answer.
func (h *testHome) propose(r *Request) (p *Proposal, results []Result) {
	h.t.Helper()
	results = make([]Result, len(r.Items))
	await.Until(h.t, func() (err error) {
		p, _, err = h.Propose(h.t.Context(), r, Places(len(results)), results)
		return err
	})
	return p, results
}

func (h *testHome) carry(proposals ...*Proposal) bool {
	h.t.Helper()
	var txns []*pb.TxnRequest
	for _, p := range proposals {
		txns = append(txns, p.Txn)
	}
	committed, err := h.Carry(h.t.Context(), txns)
	h.check(err)
	return committed
}

// throughProposal returns nil if the request must go the usual way.
func (h *testHome) throughProposal(r *Request) []Result {
	h.t.Helper()
	results := make([]Result, len(r.Items))
	p, _, err := h.Propose(h.t.Context(), r, Places(len(results)), results)
	if errors.Is(err, ErrBusy) {
		return nil
	}
	h.check(err)
	committed := h.carry(p)
	if p.Conclude(committed); !committed {
		return nil
	}
	return results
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
		first, _ := a.propose(request(Place, shares[0]...))
		second, results := b.propose(request(Place, shares[1]...))
		want := Stored
		if results[0].Status != Placed {
			t.Fatalf("the proposal came with %+v", results[0])
		} else if raced {
			rival.expect(Place, a.split(digests(100, 10))[1][0], Placed)
			want = Missing
		}
		committed := rival.carry(first, second)
		if committed == raced {
			t.Fatalf("raced is %t, and committed too", raced)
		}
		first.Conclude(committed)
		second.Conclude(committed)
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
			p, results := h.propose(request(Locate, item("k")))
			if p.Writes() || results[0].Status != Stored || !h.carry(p) {
				t.Fatalf("%v with %+v", p.Txn, results)
			}
			w.home().expect(Delete, item("k"), Deleted)
			if p, _ = h.propose(request(Locate, item("k"))); h.carry(p) {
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
			p, _ := h.propose(request(Place, item("k")))
			want := Placed
			if c.sent && h.carry(p) {
				want = Exists
			}
			h.expect(Place, item("k"), want) // which waits for the proposal to expire
			h.expect(Delete, item("k"), Deleted)
			if p.Conclude(true); h.carry(p) {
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
		if _, _, err := h.Propose(t.Context(), r, Places(1), make([]Result, 1)); !errors.Is(err, ErrBusy) {
			t.Errorf("%s: %v", why, err)
		}
	}
	declines("nothing is loaded", request(Locate, item("k")))
	h.loadAll()
	p, _ := h.propose(request(Place, item("k")))
	defer h.expect(Locate, item("k"), Missing)
	defer p.Conclude(false)
	declines("a delete", request(Delete, item("other")))
}
