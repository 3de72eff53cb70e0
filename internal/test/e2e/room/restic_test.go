//go:build unix && long

package room

import (
	"bytes"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/placer/placer/internal/test/testproc"
)

func TestResticPrunesItsWayOut(t *testing.T) {
	if _, err := exec.LookPath("restic"); err != nil {
		t.Skip(err)
	}
	t.Parallel()
	t.Run("of a full capacity", func(t *testing.T) {
		t.Parallel()
		pruneOut(t, testproc.Start(t, 2, "--capacity=24MiB"))
	})
	t.Run("of a full disk", func(t *testing.T) {
		t.Parallel()
		c := testproc.New(t)
		c.Etcd.Start()
		n := c.Add()
		disk := n.OwnDisk(40 * mib)
		n.Start()
		n.AwaitReady()
		restic := pruneOut(t, c)
		disk.Fill() // as another program would, to the last byte
		awaitFull(n, n.Name, true)
		restic("forget", "--keep-last=1")
	})
}

func pruneOut(t *testing.T, c *testproc.Cluster) (restic func(args ...string)) {
	n, tree := c.Nodes[0], t.TempDir()
	restic = func(args ...string) {
		t.Helper()
		cmd := exec.Command("restic", append([]string{"--no-cache", "--repo=rest:http://" + n.HTTPAddr + "/restic/home/"}, args...)...)
		cmd.Dir, cmd.Env = tree, []string{"RESTIC_PASSWORD=for this test"}
		testproc.Run(t, cmd).Want(0)
	}
	write := func(o object) { c.Check(os.WriteFile(filepath.Join(tree, o.key), o.bytes(), 0o600)) }
	wantRestored := func(o object) {
		t.Helper()
		target := t.TempDir()
		restic("restore", "latest", "--target="+target)
		if !bytes.Equal(testproc.Must(os.ReadFile(filepath.Join(target, o.key))), o.bytes()) {
			t.Errorf("%s has other bytes", o.key)
		}
	}
	// The two share a pack, so the prune must write one before it can delete any.
	kept, removed := object{"kept", 300_000}, object{"removed", 8 * mib}
	restic("init")
	write(kept)
	write(removed)
	restic("backup", ".")
	c.Check(os.Remove(filepath.Join(tree, removed.key)))
	restic("backup", ".")
	for size := mib; size > 16; size /= 8 {
		putUntilFull(t, n, fmt.Sprint("filler", size, "/"), size)
	}
	putUntilFull(t, n, "like-a-lock/", 100) // a drop may have freed a little meanwhile

	restic("snapshots")
	wantRestored(kept)
	restic("forget", "--keep-last=1", "--prune")
	n.Await(func() error {
		if r := put(n, object{"later", 2 * mib}); r.Code != http.StatusCreated {
			return fmt.Errorf("the prune has made no room: %s", r.Body)
		}
		return nil
	})
	added := object{"added", mib}
	write(added)
	restic("backup", ".")
	restic("check", "--read-data")
	return restic
}
