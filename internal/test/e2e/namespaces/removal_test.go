//go:build unix && long

package namespaces

import (
	"errors"
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/placer/placer/internal/test/await"
	"github.com/placer/placer/internal/test/testproc"
	"github.com/placer/placer/internal/test/teststore"
)

func TestRemovalDropsEveryCopyAndFreesTheName(t *testing.T) {
	t.Parallel()
	c := testproc.Start(t, 3, "--partitions=8")
	n, gone, kept := c.Nodes[0], strings.Repeat("gone", 1<<19), strings.Repeat("kept", 1<<19)
	c.JSON("namespace create scratch --replicas 3 --quota 1GB").Want(0)
	wantHTTP(t, n, http.MethodPut, "scratch/k", gone, http.StatusCreated, "")
	wantHTTP(t, n, http.MethodPut, "other/k", kept, http.StatusCreated, "")
	c.Ctl("a file", "-n", "scratch", "file", "put", "--name", "f", "-").Want(0)
	c.JSON("-n scratch file gc").Want(0)

	c.JSON("namespace rm scratch").Want(2, "with every copy", "--yes")
	wantHTTP(t, n, http.MethodGet, "scratch/k", "", http.StatusOK, gone)
	c.JSON("namespace rm scratch --yes").Want(0)
	other := listed{Name: "other", Kind: "managed", Objects: 1, Bytes: len(kept), Replicas: 2}
	wantListed(t, c, other)
	for _, n := range c.Nodes {
		if n.Holds([]byte(gone[:4096])) {
			t.Errorf("%s still has the bytes", n.Name)
		}
	}
	wantHTTP(t, n, http.MethodGet, "other/k", "", http.StatusOK, kept)
	wantHTTP(t, n, http.MethodGet, "scratch/k", "", http.StatusNotFound, "")

	c.PipeJSON("k 1\n", "-n scratch place -f -").Want(0)
	wantListed(t, c, other, listed{Name: "scratch", Kind: "external", Objects: 1, Bytes: 1, Replicas: 1})
}

func TestRemovalWaitsForAMoverAndOutlastsACrash(t *testing.T) {
	t.Parallel()
	c, store := testproc.Start(t, 3, "--replicas=2"), teststore.New(t)
	objects := teststore.Objects("k", 5000)
	c.Check(store.Write(t.Context(), c.Client(), "other", objects))
	c.PipeJSON(teststore.List(objects), "-n old place -f -").Want(0)
	c.Check(c.Client().RemoveNamespace(t.Context(), "old"))
	for _, n := range c.Nodes {
		n.Kill()
	}
	for _, n := range c.Nodes {
		n.Start()
	}
	c.AwaitReady()
	await.Until(t, func() error {
		if old := list(c)[0]; old.Objects > 0 {
			return fmt.Errorf("there is still %+v", old)
		}
		return nil
	})
	c.JSON("namespace rm old --timeout 2s").Want(0, "5,000 objects", "your mover")
	c.PipeJSON("k 1\n", "-n old place -f -").Want(3, "being removed")
	c.JSON("namespace create old --external").Want(1, "being removed")

	teststore.StartMover(t, c.Client(), store)
	await.Until(t, func() error {
		if len(list(c)) > 1 {
			return errors.New("the name is not free")
		}
		return nil
	})
	c.Check(store.Compare(t.Context(), c.Client()))
}
