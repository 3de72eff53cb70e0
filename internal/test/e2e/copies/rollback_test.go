//go:build unix && long

package copies

import (
	"bytes"
	"io"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/test/testproc"
)

const managed = "objects"

func (r *rig) put(keys []string) {
	r.t.Helper()
	var blobs []client.Blob
	for _, key := range keys {
		blobs = append(blobs, client.Blob{Key: key, Data: content(key)})
	}
	_, err := r.client.PutBatch(r.t.Context(), managed, blobs)
	r.Check(err)
}

// wantManagedCopies checks that each key has so many holders, and that their segments have its bytes.
func (r *rig) wantManagedCopies(keys []string, copies int) {
	r.t.Helper()
	disks := map[string][]byte{}
	for _, n := range r.Nodes {
		disks[n.Name] = n.DiskBytes("objects", ".log")
	}
	records, err := r.client.Locate(r.t.Context(), managed, keys)
	r.Check(err)
	for _, record := range records {
		lacks := func(node string) bool { return !bytes.Contains(disks[node], content(record.Key)) }
		if i := slices.IndexFunc(record.Nodes, lacks); i >= 0 || len(record.Nodes) != copies {
			r.t.Fatalf("%s is %s on %v, and holder number %d lacks it; want %d copies", record.Key, record.State, record.Nodes, i, copies)
		}
	}
}

func TestANodeThatReturnsFromAnOlderCopyIsRefilled(t *testing.T) {
	r, keys := newRig(t, 3, "--replicas=2"), numbered(0, 1000)
	r.JSON("config set down-after 1s").Want(0)
	n := r.Nodes[1]
	r.put(keys[:100])
	n.Pause()
	restore := testproc.BackUp(t, n.DataDir)
	n.Resume()
	r.put(keys[100:])
	n.Terminate()
	r.awaitState(n, "down")
	r.JSON("rebalance wait").Want(0)

	restore()
	r.start(n)
	r.awaitState(n, "active")
	r.JSON("rebalance wait").Want(0)
	r.wantManagedCopies(keys, 2)
	n.AwaitLog("the disk lacked copies")
}

func TestPutsAfterARollbackStoreTheirBytes(t *testing.T) {
	r, keys := newRig(t, 2, "--replicas=1"), numbered(0, 200)
	file := make([]byte, 2<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(file) // it cannot fail
	n := r.Nodes[1]
	r.put(keys[:10])
	n.Pause()
	restore := testproc.BackUp(t, n.DataDir)
	n.Resume()
	r.put(keys)
	r.PipeJSON(string(file), "-n files file put --name f -").Want(0)
	n.Kill()
	restore()

	n.Start()
	n.AwaitReady()
	r.put(keys)
	r.PipeJSON(string(file), "-n files file put --name g -").Want(0)
	r.wantManagedCopies(keys, 1)
	for _, key := range keys {
		body, err := r.client.Get(t.Context(), managed, key, client.GetOptions{})
		r.Check(err)
		if data, err := io.ReadAll(body); err != nil || !bytes.Equal(data, content(key)) {
			t.Fatalf("%s reads as %q, %v", key, data, err)
		}
	}
	if got := r.Ctl("", "-n", "files", "file", "get", "g").Want(0).Stdout; got != string(file) {
		t.Error("the file reads back wrong")
	}
}

func TestAnOlderCopyOfAUsersStoreIsNoticed(t *testing.T) {
	r, keys := newRig(t, 2), numbered(0, 200)
	n := r.Nodes[1]
	r.write(keys[:20])
	restore := testproc.BackUp(t, r.files.Path(n.Name, ""))
	r.write(keys)
	n.Terminate()
	restore()
	r.start(n)

	warned := strings.Join(r.Status().Warnings, "\n")
	r.write(keys)
	r.wantCopies(keys, 1)
	if !strings.Contains(warned, "may be gone") {
		t.Errorf("the warnings were %q", warned)
	}
	if uploaded := r.write(keys); uploaded > 0 || len(r.Status().Warnings) > 0 {
		t.Errorf("%d objects had to be uploaded a third time, and the warnings are %q", uploaded, r.Status().Warnings)
	}
}

func TestAUsersStoreThatReturnsWithLessCostsNoGoodCopy(t *testing.T) {
	r, keys := newRig(t, 3, "--replicas=2"), numbered(0, 300)
	r.JSON("config set down-after 1s").Want(0)
	n := r.Nodes[1]
	r.write(keys)
	n.Terminate()
	r.awaitState(n, "down")
	r.settle(0)
	for _, key := range keys[30:] {
		r.Check(os.RemoveAll(r.files.Path(n.Name, key)))
	}
	r.start(n)
	r.awaitState(n, "active")
	r.settle(0)
	r.wantCopies(keys, 2)
	if s := r.Status(); s.Survives.Nodes != 1 {
		t.Errorf("the status is %+v", s)
	}
}

func TestAnInventoryDoesNotVouchForAnOldDisksBytes(t *testing.T) {
	r, keys := newRig(t, 2, "--replicas=2"), numbered(0, 30)
	n := r.Nodes[1]
	r.write(keys)
	restore := testproc.BackUp(t, r.files.Path(n.Name, ""))
	n.Terminate()
	r.start(n)
	n.Terminate()
	restore()
	for _, key := range keys { // as if the backup had an earlier life of each key
		r.Check(r.files.Write(n.Name, key, bytes.ToUpper(content(key))))
	}
	r.start(n)
	r.PipeJSON(r.list(n.Name), "fsck --node node2 -f - --repair").Want(0, "left 30 copies in doubt")
	r.PipeJSON(r.list(n.Name), "fsck --node node2 -f - --repair --fresh").Want(0, "30 copies for a mover")
	r.settle(0)
	r.wantCopies(keys, 2)
	if s := r.Status(); s.Survives.Nodes != 1 {
		t.Errorf("the status is %+v", s)
	}
}
