//go:build unix && long

package namespaces

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/test/testcluster"
	"github.com/placer/placer/internal/test/testproc"
	"github.com/placer/placer/internal/test/teststore"
)

func TestWritersOnAllNodesKeepToAQuota(t *testing.T) {
	t.Parallel()
	c := testproc.Start(t, 4)
	const objects = 2000
	for name, shape := range map[string]struct {
		settings              client.NamespaceSettings
		writersPerNode, batch int
	}{
		"bytes-singly":       {client.NamespaceSettings{Quota: new(uint64(objects * teststore.MeanSize))}, 8, 1},
		"bytes-in-batches":   {client.NamespaceSettings{Quota: new(uint64(objects * teststore.MeanSize))}, 1, 8 * objects},
		"objects-in-batches": {client.NamespaceSettings{QuotaObjects: new(uint64(objects))}, 4, 100},
	} {
		_, err := c.Client().CreateNamespace(t.Context(), name, client.External, shape.settings)
		c.Check(err)
		var writers sync.WaitGroup
		for w := range shape.writersPerNode * len(c.Nodes) {
			writer := testcluster.Dial(t, c.Nodes[w%len(c.Nodes)].Addr)
			writers.Go(func() {
				var err error
				for batch := range slices.Chunk(teststore.Objects(fmt.Sprint(w, "/"), 8*objects), shape.batch) {
					if _, err = writer.Reserve(t.Context(), name, batch); err != nil {
						break
					}
				}
				if !errors.Is(err, client.ErrFull) || !strings.Contains(err.Error(), "quota") {
					t.Errorf("%s: a writer ended with %v", name, err)
				}
			})
		}
		writers.Wait()
		n := testproc.Must(c.Client().Namespaces(t.Context(), name))[0]
		share := float64(n.Objects) / objects
		if n.Quota > 0 {
			share = float64(n.Bytes) / float64(n.Quota)
		}
		t.Logf("%s: %.4f of the quota", name, share)
		if share < 0.99 || share > 1.05 {
			t.Errorf("%s has %.3f of its quota", name, share)
		}
	}
}

func TestLargeObjectsInOneBatchShareAQuota(t *testing.T) {
	t.Parallel()
	c := testproc.Start(t, 4)
	c.JSON("namespace create large --external --quota 10GB").Want(0)
	var batch strings.Builder
	for i := range 40 {
		fmt.Fprintln(&batch, i, "4GB")
	}
	c.PipeJSON(batch.String(), "-n large place -f -").Want(3, "quota")
	wantListed(t, c, listed{Name: "large", Kind: "external", Objects: 2, Bytes: 8e9, Replicas: 1, Quota: 10e9})
}

func TestAtItsQuotaANamespaceStillReadsAndDeletes(t *testing.T) {
	t.Parallel()
	c := testproc.Start(t, 2, "--partitions=4")
	n, large := c.Nodes[0], strings.Repeat("x", 2<<20)
	c.JSON("namespace create team --quota 3MiB").Want(0)
	wantHTTP(t, n, http.MethodPut, "team/a", large, http.StatusCreated, "")
	wantHTTP(t, n, http.MethodPut, "team/b", large, http.StatusInsufficientStorage, `namespace "team" has used 2.0 MiB of its quota of 3.0 MiB`)
	c.Ctl(strings.Repeat("y", 1000), "-n", "team", "file", "put", "--name", "f", "-").Want(0)

	c.JSON("namespace set team --quota 1KB").Want(0, "at its quota")
	wantHTTP(t, n, http.MethodPut, "team/small", "x", http.StatusInsufficientStorage, "quota")
	c.Ctl("z", "-n", "team", "file", "put", "--name", "g", "-").Want(3, "quota")
	wantHTTP(t, n, http.MethodPut, "team/a", large, http.StatusOK, "")
	wantHTTP(t, n, http.MethodGet, "team/a", "", http.StatusOK, large)
	wantHTTP(t, n, http.MethodPut, "other/b", large, http.StatusCreated, "")
	c.JSON("-n team file rm f").Want(0)
	c.JSON("-n team file gc").Want(0)
	wantHTTP(t, n, http.MethodDelete, "team/a", "", http.StatusNoContent, "")
	wantHTTP(t, n, http.MethodPut, "team/small", "x", http.StatusCreated, "")
}

func TestResticPrunesItsWayUnderAQuota(t *testing.T) {
	if _, err := exec.LookPath("restic"); err != nil {
		t.Skip(err)
	}
	t.Parallel()
	c, tree := testproc.Start(t, 2, "--partitions=4"), t.TempDir()
	restic := func(args ...string) testproc.Result {
		cmd := exec.Command("restic", append([]string{"--no-cache", "--repo=rest:http://" + c.Nodes[0].HTTPAddr + "/restic/team/laptop/"}, args...)...)
		cmd.Dir, cmd.Env = tree, []string{"RESTIC_PASSWORD=for this test"}
		return testproc.Run(t, cmd)
	}
	random := rand.NewChaCha8([32]byte{1})
	backUp := func() {
		data := make([]byte, 2<<20)
		_, _ = random.Read(data) // it cannot fail
		c.Check(os.WriteFile(filepath.Join(tree, "data"), data, 0o600))
		restic("backup", ".").Want(0)
	}
	restic("init").Want(0)
	backUp()
	backUp()
	c.JSON("namespace set restic.team --quota 3MiB").Want(0, "at its quota")
	restic("restore", "latest", "--target="+t.TempDir()).Want(0)
	restic("forget", "--keep-last=1", "--prune").Want(0)
	restic("check", "--read-data").Want(0)
	if used := list(c)[0].Bytes; used > 3<<20 {
		t.Errorf("it still uses %d bytes", used)
	}
}
