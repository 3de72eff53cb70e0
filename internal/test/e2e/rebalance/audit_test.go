//go:build unix && long

package rebalance

import (
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/test/testproc"
	"github.com/placer/placer/internal/test/teststore"
)

func (r *rig) wantFindings(result testproc.Result, want map[string]int) {
	r.t.Helper()
	got := map[string]int{}
	for _, f := range testproc.Lines[struct{ Kind string }](result) {
		got[f.Kind]++
	}
	if !maps.Equal(got, want) {
		r.t.Fatalf("fsck found %v, want %v", got, want)
	}
}

func TestFsckComparesAnInventory(t *testing.T) {
	r := newRig(t, 2, plain(3)...)
	r.write("k", 600)
	r.settle()
	const fsck = "fsck --node node1 -f - "
	held := r.held("node1")
	r.PipeJSON(teststore.List(held), fsck).Want(0, "they agree")

	for _, suspect := range []string{"", teststore.List(held[:len(held)/2]), teststore.List(r.held("node2"))} {
		r.PipeJSON(suspect, fsck).Want(1)
		r.PipeJSON(suspect, fsck+"--repair --adopt").Want(1, "nothing was changed", "--force")
	}
	r.JSON("fsck").Want(0)

	r.store.Lose("node1", teststore.Keys(held[:5])...)
	resized := append(r.held("node1"), client.Object{Key: "stray", Size: 7})
	resized[0].Size++
	r.wantFindings(r.PipeJSON(teststore.List(resized), fsck).Want(1), map[string]int{"missing": 5, "unknown": 1, "size": 1})
	r.JSON("fsck").Want(0)
	r.PipeJSON(teststore.List(r.held("node1")), fsck+"--repair").Want(0, "mended 5")
	r.store.Lose("node1", held[5].Key)
	r.JSON("lost --node node1", held[5].Key).Want(0)
	r.wantFindings(r.JSON("fsck").Want(1), map[string]int{"short": 6})
	r.settle()

	held = r.held("node1")
	r.store.Lose("node1")
	r.PipeJSON("", fsck+"--repair --force").Want(0)
	r.wantFindings(r.JSON("fsck").Want(1), map[string]int{"short": len(held)})
	r.settle()

	r.PipeJSON(teststore.List(r.held("node1"))+"stray 7\n", fsck+"--adopt").Want(0, "mended 1")
	r.JSON("locate stray").Want(0)
}

func TestAnExistingStoreIsAdopted(t *testing.T) {
	r := newRig(t, 2, plain(3)...)
	objects := teststore.Objects("k", 3000)
	r.JSON("rebalance pause").Want(0)
	for name, some := range map[string][]client.Object{"node1": objects, "node2": objects[:1000]} {
		r.PipeJSON(teststore.List(some), "import --dry-run -f - --node "+name).Want(0)
		r.PipeJSON(teststore.List(some), "import -f - --node "+name).Want(0)
	}
	for record, err := range r.client.List(t.Context(), namespace, client.ListOptions{}) {
		r.Check(err)
		r.store.Upload(namespace, client.Placement{Key: record.Key, Size: record.Size, Nodes: record.Nodes, Generation: record.Generation})
	}
	r.wantFindings(r.JSON("fsck").Want(1), map[string]int{"short": 2000})
	forecast := r.plan("")
	r.JSON("rebalance resume").Want(0)
	r.checkForecast(forecast, r.settle())
	if off := offLevel(r.Status()); off > 0.01 {
		t.Errorf("a node is %.2f%% off level", 100*off)
	}

	// A stale list names holders that have dropped their copies since.
	r.PipeJSON(teststore.List(objects), "import -f - --node node1").Want(1, "stale of 3,000 keys")
	r.PipeJSON(teststore.List(r.held("node1")), "fsck --node node1 -f -").Want(0, "they agree")
	r.settle()
}

func TestLostObjectsAreListedAndCollected(t *testing.T) {
	r := newRig(t, 1, plain(2)...)
	objects := teststore.Objects("k", 100)
	_, err := r.store.Ensure(t.Context(), r.client, namespace, objects)
	r.Check(err)
	r.settle()
	lost, kept := r.held("node2"), r.held("node1")
	r.Nodes[1].Terminate()
	r.store.Lose("node2")
	r.JSON("node remove --lost --yes node2").Want(0)
	r.wantBlocked(blocker{Kind: "lost"}, "No copy is left")
	if listed := testproc.Lines[struct{}](r.JSON("ls --state lost --all-namespaces").Want(0)); len(listed) != len(lost) {
		t.Errorf("%d objects are listed as lost, want %d", len(listed), len(lost))
	}

	epoch := strings.TrimSpace(r.Ctl("", "gc", "begin").Want(0).Stdout)
	r.PipeJSON(teststore.List(kept[:1]), "reserve -f -").Want(0)
	r.PipeJSON("key size\n"+teststore.List(objects), "delete -f - --unused-since", epoch).Want(0)
	if r.settle(); !slices.Equal(r.held("node1"), kept[:1]) {
		t.Errorf("after the collection the store has %v, want only the hit", r.held("node1"))
	}
}
