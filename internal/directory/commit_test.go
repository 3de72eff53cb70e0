package directory

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/placer/placer/cluster"
	"github.com/placer/placer/internal/directory/etcdlog"
	"github.com/placer/placer/internal/test/etcdtest"
)

func TestHomesRaceOnOnePartition(t *testing.T) {
	w := newWorld(t, 1, 2)
	keys := digests(0, 60)
	var heard [3][]Result
	var wg sync.WaitGroup
	for i, h := range []*testHome{w.home(), w.home(), w.home()} {
		wg.Go(func() {
			for n, key := range keys {
				results, _, err := h.Apply(t.Context(), request(Reserve, key))
				if err == nil && n%20 == 5*i {
					if err = h.Checkpoint(t.Context(), 0); errors.Is(err, etcdlog.ErrOvertaken) {
						err = nil
					}
				}
				if err != nil {
					t.Error(err)
					return
				}
				heard[i] = append(heard[i], results[0])
			}
		})
	}
	if wg.Wait(); t.Failed() {
		return
	}
	for n, stored := range w.home().expectOf(request(Locate, keys...), Pending) {
		statuses := map[Status]int{}
		for _, results := range heard {
			if statuses[results[n].Status]++; results[n].Generation != stored.Generation || !slices.Equal(results[n].Holders, stored.Holders) {
				t.Fatalf("key %d: a writer heard %+v, and the record is %+v", n, results[n], stored)
			}
		}
		if statuses[Reserved] != 1 || statuses[Pending] != 2 {
			t.Fatalf("key %d: statuses %v", n, statuses)
		}
	}
}

func TestAHomeNeverAnswersFromOldMemory(t *testing.T) {
	w := newWorld(t, 1, 1)
	a, b := w.home(), w.home()
	a.expect(Place, item("k"), Placed)
	b.expect(Delete, item("k"), Deleted)
	a.expect(Reserve, item("k"), Reserved)
	b.expect(Place, item("k"), Placed)
	w.check(b.Checkpoint(t.Context(), 0))
	a.expect(Locate, item("k"), Stored)

	a.link.Intercept(func(etcdtest.Request, func() error) error { return errTimedOut })
	for _, key := range []string{"k", "unknown"} {
		if err := a.failure(Locate, item(key)); err == nil || !strings.Contains(err.Error(), "no answer from the etcd") {
			t.Errorf("locating %s without etcd: %v", key, err)
		}
	}
}

func TestATxnWhoseAnswerIsLostCountsOnce(t *testing.T) {
	h := newWorld(t, 4, 1).home()
	for i, arrives := range []bool{true, false} {
		keys := digests(100*i, 20)
		h.expectOf(request(Locate, keys...), Missing)
		for _, c := range []struct {
			verb Verb
			want Status
		}{{Reserve, Reserved}, {Delete, Deleted}} {
			h.onNextAppend(func(send func() error) error {
				if arrives {
					return errors.Join(send(), errTimedOut)
				}
				return errTimedOut
			})
			h.expectOf(request(c.verb, keys...), c.want)
		}
	}
}

// giveUp makes a request fail with its txn still on its way, and returns what delivers that.
func (h *testHome) giveUp(verb Verb, it Item) (deliver func() error) {
	h.t.Helper()
	held := make(chan func() error, txnAttempts)
	h.link.Intercept(func(request etcdtest.Request, send func() error) error {
		if !extends(request) {
			return send()
		}
		held <- send
		return errTimedOut
	})
	if err := h.failure(verb, it); err == nil {
		h.t.Fatal("a write that etcd never saw was acknowledged")
	}
	h.link.Intercept(nil)
	return <-held
}

func TestATxnThatCommitsAfterItsSenderGaveUp(t *testing.T) {
	h := newWorld(t, 1, 1).home()
	deliver := h.giveUp(Place, item("k"))
	h.expect(Locate, item("k"), Missing)
	h.check(deliver())
	h.expect(Place, item("k"), Exists)

	// Any later write fences it off.
	deliver = h.giveUp(Delete, item("k"))
	h.expect(Delete, item("k"), Deleted)
	next := h.expect(Place, item("k"), Placed)
	h.check(deliver())
	if got := h.home().expect(Locate, item("k"), Stored); got.Generation != next.Generation {
		t.Fatalf("%+v became %+v", next, got)
	}
}

func TestADeleteIsNeverAppliedTwice(t *testing.T) {
	w := newWorld(t, 1, 1)
	a, b := w.home(), w.home()
	a.expect(Place, item("k"), Placed)
	for _, rewritten := range []bool{false, true} {
		// The delete commits, and the key begins its next life before a hears so.
		a.expect(Locate, item("k"), Stored)
		a.onNextAppend(func(send func() error) error {
			err := errors.Join(send(), b.failure(Place, item("k")))
			if rewritten {
				err = errors.Join(err, b.Checkpoint(t.Context(), 0))
			}
			if err != nil {
				t.Error(err)
			}
			return errTimedOut
		})
		results, _, err := a.Apply(t.Context(), request(Delete, item("k")))
		if rewritten && !errors.Is(err, errOutcomeUnknown) || !rewritten && (err != nil || results[0].Status != Deleted) {
			t.Errorf("rewritten %t: %+v, %v", rewritten, results, err)
		}
		a.expect(Locate, item("k"), Stored)
	}
}

func TestWaitingCallsShareATxn(t *testing.T) {
	h := newWorld(t, 64, 1).home()
	keys := digests(0, 2000)
	h.expectOf(request(Locate, keys...), Missing)
	var txns atomic.Int32
	h.link.Intercept(func(request etcdtest.Request, send func() error) error {
		if slices.ContainsFunc(request.Puts, isHead) {
			txns.Add(1)
		}
		return send()
	})
	// 64 partitions are too many for one txn, and each committer may start one.
	if h.expectOf(request(Place, keys...), Placed); txns.Load() > 1+committers {
		t.Errorf("one batch took %d txns", txns.Load())
	}
}

func TestABatchOfLongKeysFitsEtcdsLimits(t *testing.T) {
	w := newWorld(t, 1, 1)
	var keys []Item
	for i := range 2000 {
		keys = append(keys, item(fmt.Sprintf("%01024d", i)))
	}
	h := w.home()
	h.expectOf(request(Place, keys...), Placed)
	w.check(h.Checkpoint(t.Context(), 0))
	w.home().expectOf(request(Locate, keys...), Stored)
}

func TestARestoredLogStopsTheNode(t *testing.T) {
	w := newWorld(t, 1, 1)
	warm := w.home()
	warm.expect(Place, item("old"), Placed)
	backup := w.etcd.Dump(testPrefix)
	warm.expect(Place, item("new"), Placed)
	w.etcd.Restore(testPrefix, backup)
	cold := w.home()
	cold.Publish(0, warm.Seen(0), nil) // as from its data dir
	for _, h := range []*testHome{warm, cold} {
		for _, verb := range []Verb{Locate, Place, Delete} {
			if err := h.failure(verb, item("new")); !errors.Is(err, cluster.ErrWrongEtcd) || !strings.Contains(err.Error(), "partition 0") {
				t.Errorf("verb %d: %v", verb, err)
			}
		}
	}
	if !maps.Equal(w.etcd.Dump(testPrefix), backup) {
		t.Error("a node wrote to the restored etcd")
	}
}

func TestADamagedPartitionIsUnavailableAlone(t *testing.T) {
	w := newWorld(t, 2, 1)
	keys := digests(0, 10)
	w.home().expectOf(request(Place, keys...), Placed)
	_, err := w.etcd.Delete(t.Context(), testPrefix+"log/0000/head")
	w.check(err)
	h := w.home()
	for _, key := range keys {
		topology := h.Registry.View().Topology
		if p, _ := topology.Partition(topology.Fingerprint("default", key.Key)); p == 1 {
			h.expect(Locate, key, Stored)
		} else if err := h.failure(Locate, key); !errors.Is(err, etcdlog.ErrDamaged) {
			t.Errorf("%s: %v", key.Key, err)
		}
	}
}
