package directory

import (
	"context"
	"errors"
	"sync"
	"testing"

	"github.com/placer/placer/internal/test/etcdtest"
	"github.com/placer/placer/placement"
)

func TestTheFirstManagedNamespaceEndsTheWait(t *testing.T) {
	w := newWorld(t, 1, 1)
	h, other := w.home(), w.home()
	// The namespace comes between the wait's look at etcd and the answer to that.
	h.link.Intercept(func(_ etcdtest.Request, send func() error) error {
		err := send()
		_, failed := other.Create(t.Context(), "kept", Managed)
		return errors.Join(err, failed)
	})
	for range 2 {
		if !h.AwaitManaged(t.Context()) {
			t.Fatal("the wait missed it")
		}
	}
}

func managedReserve(key string) *Request {
	it := item(key)
	it.Checksum = make([]byte, 32)
	return &Request{Verb: Reserve, Namespace: placement.DefaultNamespace, Managed: true, Items: []Item{it}}
}

func (h *testHome) wantWrongKind(r *Request) {
	h.t.Helper()
	if _, _, err := h.Apply(h.t.Context(), r); !errors.Is(err, ErrWrongKind) {
		h.t.Fatalf("got %v, want %v", err, ErrWrongKind)
	}
}

func TestAFailedFirstWriteDoesNotFixTheKind(t *testing.T) {
	w := newWorld(t, 4, 1)
	h, other := w.home(), w.home()
	h.expect(Reserve, sized("huge", 1<<45), Full)
	other.expectOf(managedReserve("k"), Reserved)
	h.expect(Reserve, item("j"), TryAgain) // it had cached the old kind
	h.wantWrongKind(request(Reserve, item("j")))
}

func TestANamespaceThatHasHadAnObjectKeepsItsKind(t *testing.T) {
	h := newWorld(t, 4, 1).home()
	h.expect(Place, item("k"), Placed)
	h.expect(Delete, item("k"), Deleted)
	h.finishDrops("k")
	h.wantWrongKind(managedReserve("k"))
}

func TestACreatedNamespaceKeepsItsKindWhileEmpty(t *testing.T) {
	h := newWorld(t, 4, 1).home()
	_, err := h.Create(t.Context(), placement.DefaultNamespace, External)
	h.check(err)
	h.wantWrongKind(managedReserve("k"))
}

func TestAFirstWriteThatLandsLateKeepsTheKind(t *testing.T) {
	w := newWorld(t, 4, 1)
	h, other := w.home(), w.home()
	h.expect(Reserve, sized("huge", 1<<45), Full)
	// The write comes after the other home has found the namespace empty, and before it has closed it.
	count := other.ClusterUsage
	var once sync.Once
	other.ClusterUsage = func(ctx context.Context, query UsageQuery) (UsageReport, error) {
		report, err := count(ctx, query)
		once.Do(func() { h.expect(Reserve, item("late"), Reserved) })
		return report, err
	}
	other.wantWrongKind(managedReserve("k"))
	other.expect(Place, item("later"), Placed)
}
