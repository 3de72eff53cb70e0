package directory

import (
	"strings"
	"sync"
	"testing"

	"github.com/placer/placer/cluster"
	"github.com/placer/placer/internal/directory/record"
	"github.com/placer/placer/internal/host/room"
	"github.com/placer/placer/placement"
)

func (h *testHome) setNamespace(entry cluster.Namespace) {
	h.t.Helper()
	h.updateMap(func(m *cluster.Map) { m.SetNamespace(placement.DefaultNamespace, entry) })
}

func (h *testHome) usage() record.Usage {
	h.t.Helper()
	usage, err := h.usageOf(h.t.Context(), placement.DefaultNamespace)
	h.check(err)
	return usage
}

// placeAll sends items until each has its answer, as the router does.
func (h *testHome) placeAll(items []Item) {
	for len(items) > 0 {
		results, _, err := h.Apply(h.t.Context(), request(Place, items...))
		if err != nil {
			h.t.Error(err)
			return
		}
		var again []Item
		for i, r := range results {
			if r.Status == TryAgain {
				again = append(again, items[i])
			}
		}
		items = again
	}
}

func TestUsageFollowsARecordsLife(t *testing.T) {
	w := newWorld(t, 4, 2)
	h := w.home()
	reserved := h.expect(Reserve, sized("a", 5), Reserved)
	h.expect(Reserve, sized("b", 7), Reserved)
	h.expect(Commit, life("a", reserved.Generation), Committed)
	h.expect(Place, sized("c", 100), Placed)
	h.expect(Delete, item("c"), Deleted)
	h.expectOf(&Request{Verb: Place, Namespace: "other", Items: digests(0, 9)}, Placed)
	want := record.Usage{Stored: record.Count{Objects: 1, Bytes: 5}, Pending: record.Count{Objects: 1, Bytes: 7}, Deleted: 1}
	for name, home := range map[string]*testHome{"the writer": h, "a home that reads the logs": w.home()} {
		if got := home.usage(); got != want {
			t.Errorf("%s has %+v, want %+v", name, got, want)
		}
	}
}

func TestAQuotaRefusesOnlyNewObjects(t *testing.T) {
	h := newWorld(t, 4, 2).home()
	h.setNamespace(cluster.Namespace{Quota: 100})
	pending := h.expect(Reserve, sized("pending", 30), Reserved)
	h.expect(Place, sized("stored", 60), Placed)
	if r := h.expect(Reserve, sized("over", 11), Full); !strings.Contains(r.Reason, "90 B of its quota of 100 B") {
		t.Errorf("the reason is %q", r.Reason)
	}
	h.expect(Place, sized("fits", 10), Placed)
	h.expect(Reserve, sized("stored", 60), Exists)
	h.expectOf(&Request{Verb: Place, Namespace: "other", Items: []Item{sized("k", 1000)}}, Placed)
	h.expect(Import, sized("imported", 5, 1), Imported)

	// Other holders for a reserved object cost nothing.
	pending = h.expect(Reserve, sized("pending", 30, pending.Holders[0]), Reserved)
	h.expect(Commit, life("pending", pending.Generation), Committed)
	h.expect(Delete, item("stored"), Deleted)
	h.expect(Reserve, sized("over", 11), Reserved)
}

func TestPrioritiesPassAQuota(t *testing.T) {
	h := newWorld(t, 4, 1).home()
	h.setNamespace(cluster.Namespace{Quota: 1000})
	for i, c := range []struct {
		priority room.Priority
		size     uint64
		want     Status
	}{
		{room.Ordinary, 1000, Reserved}, {room.Ordinary, 1, Full},
		{room.Repack, 31, Full}, {room.Repack, 30, Reserved},
		{room.Index, 970, Reserved}, {room.Index, 1, Full},
		{room.Lock, 100, Reserved},
	} {
		r := managedReserve(string(rune('a' + i)))
		r.Items[0].Priority, r.Items[0].Size = c.priority, c.size
		h.expectOf(r, c.want)
	}
}

func TestALowerQuotaCountsAtOnce(t *testing.T) {
	w := newWorld(t, 4, 1)
	h, operator := w.home(), w.home()
	h.setNamespace(cluster.Namespace{QuotaObjects: 1 << 20})
	h.expectOf(request(Place, digests(0, 5)...), Placed) // it now has thousands to spare
	operator.setNamespace(cluster.Namespace{QuotaObjects: 6})
	h.placeAll(digests(5, 5))
	if got := h.usage().Stored.Objects; got != 6 {
		t.Errorf("it has %d objects, want 6", got)
	}
}

func TestRacingHomesFillAQuotaExactly(t *testing.T) {
	const quota, homes = 400, 4
	for name, batch := range map[string]int{"in large batches": quota, "in small ones": 5} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t, 8, 1)
			operator := w.home()
			operator.setNamespace(cluster.Namespace{Quota: quota * testSize})
			var writers sync.WaitGroup
			for n := range homes {
				h := w.home()
				writers.Go(func() {
					for first := 0; first < quota; first += batch {
						h.placeAll(digests(n*quota+first, batch))
					}
				})
			}
			writers.Wait()
			if got := operator.usage().Stored.Objects; got != quota {
				t.Errorf("it has %d objects, want %d", got, quota)
			}
		})
	}
}

func TestAKeyThatFindsNoNodeUsesNoQuota(t *testing.T) {
	h := newWorld(t, 1, 1).home()
	const tooLarge = 2 << 40
	h.setNamespace(cluster.Namespace{Quota: tooLarge + 5})
	results, _, err := h.Apply(t.Context(), request(Place, sized("huge", tooLarge), sized("small", 10)))
	h.check(err)
	if got := results[1]; got.Status != Placed && got.Status != TryAgain {
		t.Errorf("the small key got %+v", got)
	}
}
