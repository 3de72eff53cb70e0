//go:build unix && long

package room

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"

	"github.com/placer/placer/internal/test/await"
	"github.com/placer/placer/internal/test/testproc"
)

const mib = 1 << 20

func TestMain(m *testing.M) { testproc.RunInParallel(m, 4) }

// object has bytes that follow from its key.
type object struct {
	key  string
	size int
}

func (o object) path() string { return "/objects/things/" + o.key }

func (o object) bytes() []byte {
	data := make([]byte, o.size)
	testproc.Must(rand.NewChaCha8(sha256.Sum256([]byte(o.key))).Read(data))
	return data
}

// put sends neither a digest nor a length, so a large object needs a scratch file.
func put(n *testproc.Node, o object) testproc.Response {
	return n.Request("PUT", o.path(), struct{ io.Reader }{bytes.NewReader(o.bytes())})
}

func want(t *testing.T, r testproc.Response, code int) {
	t.Helper()
	if r.Code != code {
		t.Fatalf("got %d, want %d: %.300s", r.Code, code, r.Body)
	}
}

func putMany(t *testing.T, n *testproc.Node, prefix string, count, size int) (objects []object) {
	t.Helper()
	for i := range count {
		objects = append(objects, object{fmt.Sprint(prefix, i), size})
		want(t, put(n, objects[i]), http.StatusCreated)
	}
	return objects
}

// putUntilFull returns the objects that were stored before the first refusal.
func putUntilFull(t *testing.T, n *testproc.Node, prefix string, size int) (objects []object) {
	t.Helper()
	for {
		o := object{fmt.Sprint(prefix, len(objects)), size}
		if r := put(n, o); r.Code != http.StatusCreated {
			want(t, r, http.StatusInsufficientStorage)
			return objects
		}
		objects = append(objects, o)
	}
}

func wantAll(t *testing.T, n *testproc.Node, objects []object) {
	t.Helper()
	for _, o := range objects {
		r := n.Request("GET", o.path(), nil)
		if want(t, r, http.StatusOK); !bytes.Equal(r.Body, o.bytes()) {
			t.Fatalf("%s has other bytes", o.key)
		}
	}
}

func deleteAll(t *testing.T, n *testproc.Node, objects []object) {
	t.Helper()
	for _, o := range objects {
		want(t, n.Request("DELETE", o.path(), nil), http.StatusNoContent)
	}
}

func awaitFull(n *testproc.Node, name string, full bool) (status testproc.Status) {
	n.Await(func() error {
		status = testproc.Lines[testproc.Status](n.Ctl("", "-o", "json", "status").Want(0))[0]
		if node := status.Node(name); node.DiskFull != full {
			return fmt.Errorf("%s says %+v", n.Name, node)
		}
		return nil
	})
	return status
}

// awaitStored waits until the files of a node's objects take no more than so many bytes.
func awaitStored(n *testproc.Node, most int64) {
	n.Await(func() error {
		var sum int64
		for _, path := range testproc.Must(filepath.Glob(filepath.Join(n.DataDir, "objects", "*.*"))) {
			if info, err := os.Stat(path); err == nil {
				sum += info.Size()
			}
		}
		if sum > most {
			return fmt.Errorf("%s has %d bytes of objects, want at most %d", n.Name, sum, most)
		}
		return nil
	})
}

func awaitBallast(n *testproc.Node, name string, least int64) {
	n.Await(func() error {
		info, err := os.Stat(filepath.Join(n.DataDir, name))
		if err == nil && info.Size() < least {
			err = fmt.Errorf("%s has only %d bytes", name, info.Size())
		}
		return err
	})
}

func TestEtcdOutlastsAFullDisk(t *testing.T) {
	t.Parallel()
	n := testproc.NewNode(t, "node1")
	disk := n.OwnDisk(160 * mib)
	n.Start()
	n.AwaitReady()
	small := putMany(t, n, "small", 60, 100_000)
	large := putUntilFull(t, n, "large", 2*mib)
	putUntilFull(t, n, "rest", 400_000)
	if len(large) < 25 {
		t.Fatalf("the disk took only %d objects of 2 MiB", len(large))
	}
	awaitFull(n, n.Name, true)

	// etcd can still take all the records that its quota allows.
	records := 0
	for ; ; records += 2000 {
		var list strings.Builder
		for i := range 2000 {
			fmt.Fprintf(&list, "%0500d\t0\n", records+i)
		}
		if r := n.Ctl(list.String(), "-n", "external", "place", "-f", "-"); r.Code != 0 {
			r.Want(3, "takes no new records")
			break
		}
	}
	t.Logf("%d large objects and %d records left %d bytes free", len(large), records, disk.Available())
	awaitBallast(n, "etcd.ballast", 5*mib)
	wantAll(t, n, small)
}

func TestAnotherProgramTakesTheDisk(t *testing.T) {
	t.Parallel()
	n := testproc.NewNode(t, "node1")
	disk := n.OwnDisk(256 * mib)
	n.Start()
	n.AwaitReady()
	small, large := putMany(t, n, "small", 90, 100_000), putMany(t, n, "large", 3, 2*mib)
	awaitBallast(n, "etcd.ballast", 10*mib)
	awaitBallast(n, "objects/ballast", 5*mib)

	disk.Fill()
	awaitFull(n, n.Name, true)
	want(t, put(n, object{"new", 1000}), http.StatusInsufficientStorage)
	wantAll(t, n, slices.Concat(small, large))
	if out := n.Ctl("", "-n", "things", "explain", "new").Want(0).Stdout; !strings.Contains(out, "passed over: its disk has no room") {
		t.Errorf("explain would use a full disk:\n%s", out)
	}
	if out := n.Ctl("", "rebalance", "plan").Want(0).Stdout; strings.Count(out, "100.0%") != 2 {
		t.Errorf("a forecast should show the node as full, before and after:\n%s", out)
	}
	deleteAll(t, n, small[:30])
	awaitStored(n, 13*mib)

	for _, stop := range []func(){n.Kill, func() {
		if code := n.Terminate(); code != 0 {
			t.Errorf("the node stopped with code %d", code)
		}
	}} {
		stop()
		disk.Fill()
		n.Restart()
		wantAll(t, n, slices.Concat(small[30:], large))
		if strings.Contains(n.Log(), "failed to preallocate") {
			t.Errorf("etcd has no room for its next log file:\n%s", n.Log())
		}
	}
	deleteAll(t, n, slices.Concat(small[30:60], large[1:]))
	awaitStored(n, 6*mib)
	wantAll(t, n, slices.Concat(small[60:], large[:1]))

	disk.Free()
	awaitFull(n, n.Name, false)
	wantAll(t, n, putMany(t, n, "later", 1, 2*mib))
	awaitBallast(n, "etcd.ballast", 10*mib)
}

func TestAStoreFreesRoomWithoutAFreeByte(t *testing.T) {
	t.Parallel()
	c := testproc.New(t)
	c.Etcd.Start()
	n := c.Add()
	disk := n.OwnDisk(64 * mib)
	n.Start()
	n.AwaitReady()
	small, large := putMany(t, n, "small", 40, 100_000), putMany(t, n, "large", 2, 2*mib)
	awaitBallast(n, "objects/ballast", mib)
	n.Kill()
	disk.Fill()
	n.Restart()
	var odd, even []object
	for i := 0; i < len(small); i += 2 {
		even, odd = append(even, small[i]), append(odd, small[i+1])
	}
	deleteAll(t, n, odd)
	awaitStored(n, 6*mib+mib/2)

	// Without the ballast too, a large object's file can go.
	n.Kill()
	c.Check(os.RemoveAll(filepath.Join(n.DataDir, "objects", "ballast")))
	disk.Fill()
	n.Restart()
	deleteAll(t, n, large[:1])
	awaitStored(n, 4*mib+mib/2)
	c.Ctl("", "rebalance", "wait").Want(0)
	wantAll(t, n, append(even, large[1]))
	c.Ctl("", "fsck", "--deep").Want(0)
}

func TestAFullNodeAmongOthers(t *testing.T) {
	t.Parallel()
	c := testproc.Start(t, 2, "--replicas=2")
	objects := putMany(t, c.Nodes[0], "early", 30, 50_000)
	full := c.Add()
	disk := full.OwnDisk(64 * mib)
	disk.FillTo(mib)
	full.Start()
	c.AwaitReady()
	disk.Fill()

	for _, n := range c.Nodes {
		status := awaitFull(n, full.Name, true)
		if node := status.Node(full.Name); node.Bytes+node.ForeignBytes != node.Capacity || !node.Alive {
			t.Errorf("%s says %+v", n.Name, node)
		}
		if !slices.ContainsFunc(status.Warnings, func(w string) bool { return strings.Contains(w, "the disk of node node3 is full") }) {
			t.Errorf("%s warns of %q", n.Name, status.Warnings)
		}
	}
	await.Until(t, func() error {
		for _, n := range c.Nodes {
			_, metrics, _ := n.Get("/metrics")
			for line := range strings.Lines(metrics) {
				if strings.HasPrefix(line, "placer_node_disk_full{") && strings.Contains(line, `node="node3"`) && strings.HasSuffix(line, " 1\n") {
					return nil
				}
			}
		}
		return errors.New("no metric shows the full disk")
	})
	objects = slices.Concat(objects, putMany(t, full, "small", 30, 50_000), putMany(t, full, "large", 1, 5*mib))
	c.Ctl("", "rebalance", "wait").Want(0)
	if node := c.Status().Node(full.Name); node.Objects != 0 {
		t.Errorf("the full node was given copies: %+v", node)
	}

	// With some room, it is given what fits, and keeps the start of a larger upload.
	disk.Free()
	disk.FillTo(9 * mib)
	awaitFull(full, full.Name, false)
	objects = slices.Concat(objects, putMany(t, full, "larger", 1, 12*mib))
	full.Await(func() error {
		if node := c.Status().Node(full.Name); node.Objects < 10 {
			return fmt.Errorf("it has room again, and %+v", node)
		}
		return nil
	})
	c.Ctl("", "rebalance", "wait").Want(0)
	wantAll(t, full, objects)
	c.Ctl("", "fsck", "--deep").Want(0)
}

func TestANodeThatOnlyCoordinatesIsNotJudgedByItsDisk(t *testing.T) {
	t.Parallel()
	c := testproc.New(t)
	c.Etcd.Start()
	n := c.Add()
	disk := n.OwnDisk(32 * mib)
	n.Start()
	n.AwaitReady()
	n.Kill()
	disk.Fill()
	n.Restart()
	n.Ctl("", "place", "huge", "100GB").Want(0)
	want(t, put(n, object{"managed", 10}), http.StatusInsufficientStorage)
	n.Ctl("", "place", "another", "100GB").Want(0)
	if status := c.Status(); status.Nodes[0].DiskFull || status.Nodes[0].ForeignBytes != 0 || len(status.Warnings) > 0 {
		t.Errorf("got %+v", status)
	}
}

func TestANodeRestartsWhileEtcdIsOutOfSpace(t *testing.T) {
	t.Parallel()
	c := testproc.New(t)
	c.Etcd.Quota = 4 * mib
	c.Etcd.Start()
	n := c.Join()
	n.Ctl("", "place", "k", "1").Want(0)
	var err error
	for i := 0; err == nil; i++ {
		_, err = c.Etcd.Client.Put(t.Context(), fmt.Sprint("junk", i), strings.Repeat("x", 20_000))
	}
	if !errors.Is(err, rpctypes.ErrNoSpace) {
		t.Fatal(err)
	}
	starts := func() string {
		value := string(testproc.Must(c.Etcd.Client.Get(t.Context(), "/placer/default/map")).Kvs[0].Value)
		_, after, _ := strings.Cut(value, `"starts":`)
		return after[:1]
	}
	n.Kill()
	n.Start()
	n.AwaitLog("serves only reads")
	n.Ctl("", "locate", "k").Want(0)

	c.Etcd.Kill()
	c.Etcd.Quota = 64 * mib
	c.Etcd.Start()
	n.Await(func() error {
		if got := starts(); got != "2" {
			return fmt.Errorf("the map counts %s starts", got)
		}
		return nil
	})
	n.Ctl("", "place", "later", "1").Want(0)
}
