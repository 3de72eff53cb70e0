//go:build unix && long

package stores

import (
	"maps"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/placer/placer/internal/format/storepath"
	"github.com/placer/placer/internal/test/storeservers"
	"github.com/placer/placer/internal/test/testproc"
)

func emptyOut(t *testing.T, dir string) { testproc.Check(t, os.RemoveAll(dir), os.Mkdir(dir, 0o777)) }

func TestAWipedStoreLosesNoRecordUntilItIsReplaced(t *testing.T) {
	r := withFolders(t, 3)
	objects, n := r.putMany("a", 30), r.Nodes[2]
	r.settle()
	r.ctl("rebalance", "pause").Want(0)
	held := r.Status().Node(n.Name).Objects
	emptyOut(t, r.stores[n.Name].Dir)
	for key, data := range objects {
		if got := n.Ctl("", "-n", namespace, "get", key).Want(0).Stdout; got != string(data) {
			t.Errorf("%s reads as %q", key, got)
		}
	}
	r.awaitWarning("wiped, unmounted or swapped")
	r.ctl("fsck", "--repair").Want(1, "unchecked")
	maps.Copy(objects, r.putMany("b", 10))
	if got := r.Status().Node(n.Name).Objects; got != held || held == 0 {
		t.Errorf("the node is credited with %d copies, and had %d", got, held)
	}

	n.Terminate()
	n.WantRefused("pass --replace if it is gone")
	if left, _ := os.ReadDir(r.stores[n.Name].Dir); len(left) > 0 {
		t.Errorf("the node has written %v into a store that is not its own", left)
	}
	n.Flags = append(n.Flags, "--replace")
	n.Restart()
	r.ctl("rebalance", "resume").Want(0)
	r.settle()
	r.wantExactly(objects, 2)
}

func TestAStoreHasOnlyOneNode(t *testing.T) {
	r := withFolders(t, 1)
	first := r.stores["node1"]
	link := filepath.Join(t.TempDir(), "link")
	inner := filepath.Join(first.Dir, "inner")
	testproc.Check(t, os.Symlink(first.Dir, link), os.Mkdir(inner, 0o777))
	r.Add("--store=file://" + link).WantRefused(`belongs to another node, "node1"`)
	r.Add("--store=file://"+inner, "--host=node1").WantRefused(`overlaps the store of node "node1"`)
	testproc.NewNode(t, "stranger", first.Flags()...).WantRefused("belongs to another node")
	r.Add("--store=file://" + inner + "/absent").WantRefused("absent")
	r.Add("--store-path={key}").WantRefused("no effect without --store")
	if nodes := r.Status().Nodes; len(nodes) != 1 {
		t.Errorf("the map has %+v", nodes)
	}
}

func TestSwappedStoresAreLeftAlone(t *testing.T) {
	r := withFolders(t, 5)
	objects := r.putMany("a", 40)
	r.settle()
	a, b := r.stores["node1"], r.stores["node2"]
	swap := func() {
		testproc.Check(t, os.Rename(a.Dir, a.Dir+".swap"), os.Rename(b.Dir, a.Dir), os.Rename(a.Dir+".swap", b.Dir))
	}
	swap()
	r.awaitWarning(`the marker of another node, "node1"`)
	r.awaitWarning(`the marker of another node, "node2"`)
	before := []map[string][]byte{r.files(a), r.files(b)}
	maps.Copy(objects, r.putMany("b", 20))
	if len(r.files(a)) != len(before[0]) || len(r.files(b)) != len(before[1]) {
		t.Error("a node has written into the other's store")
	}
	swap()
	r.awaitAllAlive()
	r.settle()
	r.wantExactly(objects, 2)
}

func TestARestoredStoreIsRefilled(t *testing.T) {
	r := withFolders(t, 2)
	objects, n, s := r.putMany("a", 10), r.Nodes[1], r.stores["node2"]
	n.Terminate()
	backup := testproc.CopyDir(t, s.Dir)
	n.Restart()
	r.AwaitReady()
	maps.Copy(objects, r.putMany("b", 10))
	// The backup has an earlier life of this key, with the same size.
	r.in("", "delete", "a000").Want(0)
	r.settle()
	objects["a000"] = []byte("THE BYTES OF A000")
	r.in(string(objects["a000"]), "put", "a000", "-").Want(0)
	r.settle()

	n.Terminate()
	testproc.Check(t, os.RemoveAll(s.Dir), os.Rename(backup, s.Dir))
	n.Restart()
	n.AwaitLog("gone back in time")
	r.AwaitReady()
	r.settle()
	r.wantExactly(objects, 2)
}

func TestADeadStoreIsRepairedAroundAndComesBack(t *testing.T) {
	r := withFolders(t, 3, "--down-after=1s")
	objects, n, s := r.putMany("a", 30), r.Nodes[2], r.stores["node3"]
	r.settle()
	s.Kill()
	r.awaitWarning("start or mend its storage server")
	n.Restart() // it may hold etcd, so it must start without its store
	maps.Copy(objects, r.putMany("b", 10))
	r.awaitWarning("made again elsewhere")

	s.Restart()
	r.awaitAllAlive()
	r.settle()
	r.wantExactly(objects, 2)
}

func TestAWrongPathGivesUpNoCopy(t *testing.T) {
	r := newRig(t, storepath.Default, "--partitions=4")
	n := r.join(storeservers.Start(t, storeservers.Dir))
	objects, right := r.putMany("a", 10), slices.Clone(n.Flags)
	n.Flags = append(n.Flags, "--store-path={namespace}/{key:0:1}/{key}")
	n.Kill()
	n.Start()
	r.awaitWarning("correct --store or --store-path")
	r.ctl("fsck", "--repair").Want(1, "unchecked")
	r.in("", "--timeout=2s", "get", "a000").Want(3)

	n.Flags = right
	n.Restart()
	r.settle()
	r.wantExactly(objects, 1)
}
