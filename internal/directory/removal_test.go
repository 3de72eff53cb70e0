package directory

import (
	"testing"

	"github.com/placer/placer/cluster"
	"github.com/placer/placer/internal/directory/record"
	"github.com/placer/placer/placement"
)

// advanceRemovalEverywhere is one turn of every home's work.
func (h *testHome) advanceRemovalEverywhere() {
	h.t.Helper()
	var all []placement.Partition
	for _, p := range h.partitions {
		all = append(all, p.id)
	}
	h.check(h.advanceRemoval(h.t.Context(), placement.DefaultNamespace, cluster.RemoveAll, all))
}

func (h *testHome) finishDrops(key string) {
	h.t.Helper()
	h.edit(key, func(r *record.Record) bool {
		r.Tasks = nil
		return true
	})
}

func TestARemovalFreesTheNameOnlyAfterTheDrops(t *testing.T) {
	w := newWorld(t, 4, 2)
	h := w.home()
	stored, pending := h.expect(Place, item("stored"), Placed), h.expect(Reserve, item("pending"), Reserved)
	other := &Request{Verb: Place, Namespace: "other", Items: digests(0, 20)}
	h.expectOf(other, Placed)

	h.setNamespace(cluster.Namespace{Replicas: 3, Removal: cluster.RemoveAll})
	h.expect(Place, item("new"), Unavailable)
	h.expect(Reserve, item("stored"), Unavailable) // a hit would promise bytes that are about to go
	h.advanceRemovalEverywhere()
	h.expect(Commit, life("pending", pending.Generation), Stale)
	if !sameNodes(h.dropsOwed("stored"), stored.Holders) || !sameNodes(h.dropsOwed("pending"), pending.Holders) {
		t.Fatal("the holders owe no drops")
	}
	h.finishDrops("stored")
	h.advanceRemovalEverywhere()
	h.expect(Place, item("new"), Unavailable)

	h.finishDrops("pending")
	w.home().advanceRemovalEverywhere() // as after a crash
	_, err := h.Registry.Refresh(t.Context())
	h.check(err)
	h.expectOf(other, Exists)
	if got := h.expectOf(managedReserve("stored"), Reserved)[0]; len(got.Holders) != 2 {
		t.Errorf("the new object has the holders %v, and not the cluster's two", got.Holders)
	}
}

func TestALateRemovalSparesTheNamesNextUse(t *testing.T) {
	w := newWorld(t, 4, 1)
	h := w.home()
	h.setNamespace(cluster.Namespace{Removal: cluster.RemoveAll})
	h.advanceRemovalEverywhere()
	h.expect(Place, item("k"), Placed)
	h.advanceRemovalEverywhere()
	h.expect(Locate, item("k"), Stored)
	h.wantWrongKind(managedReserve("j"))
}

func TestAnOldCollectorSparesTheNamesNextUse(t *testing.T) {
	h := newWorld(t, 4, 1).home()
	const epoch = 7
	h.updateMap(func(m *cluster.Map) { m.Epochs = map[placement.Namespace]uint64{placement.DefaultNamespace: epoch} })
	h.setNamespace(cluster.Namespace{Removal: cluster.RemoveAll})
	h.advanceRemovalEverywhere()
	h.expect(Place, item("k"), Placed)
	collect := request(Delete, item("k"))
	collect.UnusedSince = epoch
	h.expectOf(collect, Used)
}

func TestARemovalWaitsForTheDisksOfARecovery(t *testing.T) {
	h := newWorld(t, 4, 1).home()
	adoption := managedReserve("k")
	adoption.Verb, adoption.Items[0].Nodes = Import, ids{1}
	_, err := h.Create(t.Context(), placement.DefaultNamespace, Managed)
	h.check(err)
	h.setNamespace(cluster.Namespace{Removal: cluster.RemoveAll})
	h.expectOf(adoption, Unavailable) // nothing would delete a record that came just before the name is freed

	view, err := h.Registry.Recover(t.Context())
	h.check(err)
	if entry := view.Namespaces[placement.DefaultNamespace]; entry.Removal != "" {
		t.Fatal("the recovery has not cancelled the removal")
	}
	h.setNamespace(cluster.Namespace{Removal: cluster.RemoveAll})
	h.updateMap(func(m *cluster.Map) { m.Settings.Paused = false })
	for _, node := range (ids{1, 2}) {
		h.advanceRemovalEverywhere()
		adoption.Items[0].Nodes = ids{node}
		h.expectOf(adoption, Imported)
	}
	h.check(h.Registry.NoteAdopted(t.Context(), view.Era, ids{1, 2, 3, 4}))
	h.advanceRemovalEverywhere()
	if owed := h.dropsOwed("k"); !sameNodes(owed, ids{1, 2}) {
		t.Errorf("the drops of the adopted copies are on %v", owed)
	}
}
