//go:build unix && long

package stores

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/format/storepath"
	"github.com/placer/placer/internal/node"
	"github.com/placer/placer/internal/test/await"
	"github.com/placer/placer/internal/test/storeservers"
	"github.com/placer/placer/internal/test/testcluster"
	"github.com/placer/placer/internal/test/testproc"
)

func TestUnknownFilesAreNeitherOverwrittenNorDropped(t *testing.T) {
	r := newRig(t, storepath.Default, "--partitions=4")
	var before []map[string][]byte
	for i := range 3 {
		s := storeservers.Start(t, storeservers.Dir)
		r.plant(s, "everywhere", "three copies")
		r.plant(s, "sizes", strings.Repeat("x", i+1))
		if i == 0 {
			r.plant(s, "once", "old bytes")
			r.Check(os.WriteFile(filepath.Join(s.Dir, "README"), nil, 0o666))
		}
		before = append(before, r.files(s))
		r.join(s)
	}
	r.AwaitReady()
	r.settle()
	r.in("new bytes", "put", "once", "-").Want(3, "fsck --adopt")
	r.in("", "get", "once").Want(3, "fsck --adopt")
	r.in("", "reserve", "once", "9").Want(3, "fsck --adopt") // its expiry would drop the file
	r.in("", "get", "never").Want(1)
	r.ctl("fsck").Want(1, "7 unknown", `such as "README"`)

	r.ctl("fsck", "--adopt").Want(1, "adopted 5 copies", "2 unknown", "Rebalancing is paused")
	r.in("old bytes", "put", "once", "-").Want(0)
	r.in("new bytes", "put", "once", "-").Want(1, "other bytes")
	r.awaitWarning("files that the directory does not know")

	// The other two stores have other bytes under "sizes", so its second copy has nowhere to go.
	r.in("", "delete", "once").Want(0)
	delete(before[0], r.nameOf("once"))
	r.ctl("config", "set", "replicas", "3").Want(0)
	r.ctl("rebalance", "resume").Want(0)
	r.ctl("rebalance", "wait").Want(1)
	r.ctl("fsck").Want(1, "2 unknown")
	holder := r.holders("sizes")[0]
	r.in("", "delete", "sizes").Want(0)
	delete(before[holder[len(holder)-1]-'1'], r.nameOf("sizes"))
	r.settle()
	for i, n := range r.Nodes {
		if !maps.EqualFunc(r.files(r.stores[n.Name]), before[i], bytes.Equal) {
			t.Errorf("the store of %s has changed", n.Name)
		}
	}
}

func TestFsckFindsAndMendsBadCopies(t *testing.T) {
	r := withFolders(t, 3)
	objects := r.putMany("a", 10)
	r.settle()
	r.ctl("rebalance", "pause").Want(0)
	file := func(key string) string { return r.pathOf(r.holders(key)[0], key) }
	testproc.Check(t, os.Remove(file("a000")), os.Truncate(file("a001"), 3), os.WriteFile(file("a002"), bytes.ToUpper(objects["a002"]), 0o666))
	r.ctl("fsck").Want(1, "1 missing", "1 damaged")
	r.ctl("fsck", "--deep").Want(1, "1 missing", "2 damaged")
	r.ctl("fsck", "--deep", "--repair")
	r.ctl("rebalance", "resume").Want(0)
	r.settle()
	r.ctl("fsck", "--deep").Want(0)
	r.wantExactly(objects, 2)
}

func TestReadsAndPutsMendBadCopies(t *testing.T) {
	r := withFolders(t, 2)
	objects := r.putMany("a", 2)
	objects["large"] = bytes.Repeat([]byte("0123456789"), 250_000)
	r.in(string(objects["large"]), "put", "large", "-").Want(0)
	own := r.Nodes[0] // it reads its own copies first

	r.plant(r.stores[own.Name], "a000", "THE BYTES OF A000")
	if got := own.Ctl("", "-n", namespace, "get", "a000").Want(0).Stdout; got != string(objects["a000"]) {
		t.Errorf("it read %q", got)
	}
	r.plant(r.stores[own.Name], "large", "X"+string(objects["large"][1:]))
	if got := own.Ctl("", "-n", namespace, "get", "large"); got.Code == 0 && got.Stdout != string(objects["large"]) {
		t.Error("a damaged copy was read without an error")
	}

	testproc.Check(t, os.Remove(r.pathOf("node1", "a001")), os.Remove(r.pathOf("node2", "a001")))
	if out := r.in(string(objects["a001"]), "put", "a001", "-").Want(0).Stdout; !strings.Contains(out, "committed") {
		t.Errorf("a put of an object whose files are gone gave %s", out)
	}
	r.ctl("fsck", "--deep", "--repair") // a slow read may have been answered by the other holder
	r.settle()
	r.wantExactly(objects, 2)
}

func TestAdoptedCopiesThatDifferAreBothKept(t *testing.T) {
	r := newRig(t, "{key}", "--partitions=4")
	for _, content := range []string{"one", "two"} {
		s := storeservers.Start(t, storeservers.Dir)
		r.plant(s, "key", content)
		r.join(s)
	}
	r.AwaitReady()
	r.settle()
	r.Ctl("bytes", "put", "early", "-").Want(3, "fsck --adopt") // it must not take the stores for its namespace
	r.in("", "fsck", "--adopt").Want(0)
	if out := r.ctl("fsck", "--deep").Want(1, "1 damaged").Stdout; !strings.Contains(out, digestOf([]byte("two"))[:16]) {
		t.Errorf("fsck printed %s", out)
	}
	r.Ctl("bytes", "-n", "other", "put", "key", "-").Want(2, "only one namespace")
	r.ctl("config", "set", "replicas", "1", "--yes").Want(0)
	r.ctl("rebalance", "resume").Want(0)
	r.ctl("rebalance", "wait").Want(1, "the two copies differ")
	if a, b := r.files(r.stores["node1"]), r.files(r.stores["node2"]); string(a["key"]) != "one" || string(b["key"]) != "two" {
		t.Errorf("the stores have %q and %q", a, b)
	}
}

func TestAStoreWithoutAListing(t *testing.T) {
	r := newRig(t, storepath.Default, "--partitions=4")
	s := storeservers.Start(t, storeservers.NginxPlain)
	r.plant(s, "old", "old bytes")
	n := r.join(s)
	r.awaitWarning("fsck --adopt")
	r.in("new bytes", "put", "old", "-").Want(3, "fsck --adopt")
	r.putMany("a", 2)
	r.Check(os.Remove(r.pathOf(n.Name, "a000")))
	r.ctl("fsck").Want(1, "cannot be listed", "1 missing")
	r.in("old 9\n", "import", "--node", n.Name, "-f", "-").Want(0)
	if got := r.in("", "get", "old").Want(0).Stdout; got != "old bytes" {
		t.Errorf("it read %q", got)
	}
}

func TestAStoreInsideAnotherLosesNothing(t *testing.T) {
	r := newRig(t, storepath.Default, "--partitions=4", "--down-after=1h")
	outer := storeservers.Start(t, storeservers.Dir)
	for i := range 20 {
		r.plant(outer, fmt.Sprint(i), "bytes")
	}
	before := r.files(outer)
	r.join(outer)
	// It is on another host, as far as the map can tell, and each key has one file for both nodes.
	inner := r.Join("--store=file://"+filepath.Join(outer.Dir, namespace), "--store-path={key}")
	r.AwaitReady()
	if out := r.in("", "fsck", "--adopt").Want(1, "unchecked").Stdout; !strings.Contains(out, "another store inside it") {
		t.Errorf("fsck printed %s", out)
	}
	r.ctl("rebalance", "resume").Want(0)
	r.awaitWarning("the store of node node2 lies inside it")
	r.ctl("node", "drain", inner.Name).Want(0)
	r.ctl("rebalance", "wait").Want(1)
	for name, data := range before {
		if got, err := os.ReadFile(filepath.Join(outer.Dir, name)); !bytes.Equal(got, data) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestAKeyThatOneStoreCannotHoldGoesToAnother(t *testing.T) {
	r := withFolders(t, 2, "--replicas=1")
	r.ctl("node", "drain", "node2").Want(0)
	objects := r.putMany("a", 10)
	for key := range objects {
		r.plant(r.stores["node2"], key+"/in the way", "")
	}
	r.join(storeservers.Start(t, storeservers.Dir))
	r.ctl("node", "undrain", "node2").Want(0)
	r.ctl("node", "drain", "node1").Want(0)
	await.Until(t, func() error {
		if moved := r.files(r.stores["node3"]); len(moved) < len(objects) {
			return fmt.Errorf("node3 has %d objects", len(moved))
		}
		return nil
	})
	if left := r.files(r.stores["node2"]); len(left) != len(objects) {
		t.Errorf("of the files in the way, %d are left", len(left))
	}
}

func TestTheScrubGivesUpAMissingCopy(t *testing.T) {
	t.Parallel()
	c, tops := testcluster.Start(t, 0, node.Config{}), []string{t.TempDir(), t.TempDir()}
	for _, top := range tops {
		c.Join(node.Config{Store: "file://" + top, Partitions: 4, ScrubRate: 1 << 30, ScrubInterval: time.Second, Settings: map[string]string{"replicas": "2"}})
	}
	_, err := c.Client().Put(t.Context(), namespace, "key", strings.NewReader("bytes"), client.PutOptions{})
	testproc.Check(t, err)
	file := filepath.Join(tops[0], namespace, "key")
	await.Until(t, func() error {
		if _, err := os.Stat(filepath.Join(tops[1], namespace, "key")); err != nil {
			return err
		}
		return os.Remove(file)
	})
	await.Until(t, func() error {
		_, err := os.Stat(file)
		return err
	})
}

func TestAPlacedObjectMayBeReadBeforeItsUpload(t *testing.T) {
	r := withFolders(t, 1)
	r.in("", "place", "key", "5").Want(0)
	r.in("", "get", "key").Want(3, "missing")
	r.awaitWarning("may be gone or damaged")
	r.plant(r.stores["node1"], "key", "bytes")
	if got := r.in("", "get", "key").Want(0).Stdout; got != "bytes" {
		t.Errorf("it read %q", got)
	}
}

func TestARestoredEtcdLearnsWhatWasPutSince(t *testing.T) {
	r := withFolders(t, 3)
	objects := r.putMany("a", 10)
	reserved := r.in("", "-o", "json", "reserve", "committed late", "5").Want(0).Stdout
	r.Etcd.Kill()
	saved := testproc.CopyDir(t, r.Etcd.Dir)
	r.Etcd.Start()

	maps.Copy(objects, r.putMany("b", 10))
	objects["committed late"], objects["a000"] = []byte("bytes"), []byte("THE BYTES OF A000")
	for _, holder := range r.holders("committed late") {
		r.plant(r.stores[holder], "committed late", "bytes")
	}
	r.in(reserved, "commit", "-f", "-").Want(0)
	r.in("", "delete", "a000").Want(0)
	r.settle()
	r.in(string(objects["a000"]), "put", "a000", "-").Want(0)
	r.settle()

	r.Etcd.Kill()
	r.Etcd.Dir = saved
	r.Etcd.Start()
	await.Until(t, func() error {
		if result := r.ctl("recover"); result.Code != 0 { // it is refused until the node has seen that etcd is old
			return errors.New(result.Stderr)
		}
		return nil
	})
	r.AwaitReady()
	await.Until(t, func() error { // a key that was put again is adopted once all its old holders have given it up
		if r.ctl("fsck", "--repair", "--adopt"); r.in("", "get", "a000").Stdout != string(objects["a000"]) {
			return errors.New("a000 does not have its later bytes")
		}
		return nil
	})
	r.ctl("fsck", "--repair", "--adopt")
	r.ctl("config", "set", "replicas", "2", "--yes").Want(0)
	r.ctl("rebalance", "resume").Want(0)
	r.settle()
	r.wantExactly(objects, 2)
}
