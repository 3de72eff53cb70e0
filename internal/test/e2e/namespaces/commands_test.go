//go:build unix && long

package namespaces

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/placer/placer/internal/test/await"
	"github.com/placer/placer/internal/test/testproc"
)

// listed is a line of "placerctl namespace ls".
type listed struct {
	Name, Kind, Class               string
	Objects, Bytes, Replicas, Quota int
	Removing                        bool
}

func list(c *testproc.Cluster) []listed {
	return testproc.Lines[listed](c.JSON("namespace ls").Want(0))
}

func wantListed(t *testing.T, c *testproc.Cluster, want ...listed) {
	t.Helper()
	if got := list(c); !slices.Equal(got, want) {
		t.Fatalf("the namespaces are %+v, want %+v", got, want)
	}
}

func wantHTTP(t *testing.T, n *testproc.Node, method, path, body string, code int, message string) {
	t.Helper()
	if r := n.Request(method, "/objects/"+path, strings.NewReader(body)); r.Code != code || !strings.Contains(string(r.Body), message) {
		t.Fatalf("%s %s: got %d %.300s, want %d with %q", method, path, r.Code, r.Body, code, message)
	}
}

func TestCreateSetAndList(t *testing.T) {
	t.Parallel()
	c := testproc.Start(t, 3, "--partitions=4")
	c.JSON("namespace create chunks --external --replicas 3 --quota 1MiB").Want(0)
	c.JSON("namespace create chunks --external --replicas 3 --quota 1MiB").Want(0)
	c.JSON("namespace create chunks --external").Want(1, "exists already")
	c.JSON("namespace create chunks --replicas 3 --quota 1MiB").Want(1, "is external")
	c.JSON("namespace create fast --class sdd").Want(2, `no node has the class "sdd"`)
	c.JSON("namespace create a/b").Want(2, `"/"`)
	c.JSON("namespace create x --replicas 0").Want(2, "from 1 to 8")
	c.JSON("namespace create x --quota lots").Want(2, "not a size")
	c.JSON("namespace set missing --quota 1GB").Want(2, "no namespace")
	c.JSON("-n missing rebalance plan --replicas 2").Want(2, "no namespace")
	c.JSON("namespace rm missing --yes").Want(2, "no namespace")

	wantHTTP(t, c.Nodes[0], http.MethodPut, "chunks/k", "bytes", http.StatusBadRequest, "your own store")
	wantHTTP(t, c.Nodes[0], http.MethodPut, "photos/k", "bytes", http.StatusCreated, "")
	placed := testproc.Lines[struct{ Nodes []string }](c.PipeJSON("a 100\nb 20\n", "-n chunks place -f -").Want(0))
	if len(placed[0].Nodes) != 3 {
		t.Fatalf("the holders are %v, want 3", placed[0].Nodes)
	}
	photos := listed{Name: "photos", Kind: "managed", Objects: 1, Bytes: 5, Replicas: 2}
	chunks := listed{Name: "chunks", Kind: "external", Objects: 2, Bytes: 120, Replicas: 3, Quota: 1 << 20}
	wantListed(t, c, chunks, photos)

	c.JSON("namespace set chunks --replicas 2 --quota none").Want(2, "drops up to 2 copies", "--yes")
	c.JSON("namespace set chunks --replicas default").Want(2, "drops up to 4 copies", "--yes")
	c.JSON("config set replicas 1").Want(2, "drops up to 1 copy")
	wantListed(t, c, chunks, photos)
	c.JSON("namespace set chunks --replicas 2 --quota none --yes").Want(0)
	chunks.Replicas, chunks.Quota = 2, 0
	wantListed(t, c, chunks, photos)
}

func TestAFailedFirstWriteLeavesTheKindOpen(t *testing.T) {
	t.Parallel()
	c := testproc.Start(t, 3, "--capacity=1MiB")
	var huge strings.Builder
	for i := range 50 { // so that every home learns the kind
		fmt.Fprintln(&huge, i, "1GB")
	}
	c.PipeJSON(huge.String(), "-n first reserve -f -").Want(3, "full")
	wantHTTP(t, c.Nodes[1], http.MethodPut, "first/k", "bytes", http.StatusCreated, "")
	c.PipeJSON("k2 1\n", "-n first reserve -f -").Want(2, "placer keeps the bytes")

	wantHTTP(t, c.Nodes[1], http.MethodPut, "second/k", strings.Repeat("x", 2<<20), http.StatusInsufficientStorage, "")
	c.PipeJSON(strings.ReplaceAll(huge.String(), "1GB", "1"), "-n second place -f -").Want(0)
}

func TestImportedCopiesStayUntilTheirOwnNamespaceIsTrimmed(t *testing.T) {
	t.Parallel()
	c := testproc.Start(t, 3, "--partitions=4")
	for _, name := range []string{"a", "b"} {
		c.JSON("namespace create --external --replicas 1", name).Want(0)
		c.PipeJSON("key size nodes\nk 10 node1,node2,node3\n", "import -f - -n", name).Want(0)
	}
	wantExtra := func(want int) {
		t.Helper()
		await.Until(t, func() error {
			if got := c.Status().Extra; got != want {
				return fmt.Errorf("%d imported copies are kept, want %d", got, want)
			}
			return nil
		})
	}
	c.JSON("config set replicas 1 --yes").Want(0)
	c.JSON("namespace set a --quota 1GB").Want(0)
	c.JSON("namespace set a --replicas 1").Want(2, "drops up to 2 copies", "imported")
	wantExtra(4)
	c.JSON("namespace set a --replicas 1 --yes").Want(0)
	wantExtra(2)
	c.JSON("namespace create a --external --replicas 1 --quota 1GB").Want(0)
}

func TestAClassOnOneHostNeedsConsent(t *testing.T) {
	t.Parallel()
	c := testproc.Start(t, 2, "--partitions=4")
	c.Join("--class=ssd", "--host=fast")
	c.Join("--class=ssd", "--host=fast")
	wantHTTP(t, c.Nodes[0], http.MethodPut, "backups/k", "bytes", http.StatusCreated, "")
	c.JSON("namespace set backups --class ssd").Want(2, `class "ssd" has only 1 host`, "--yes")
	c.JSON("namespace set backups --class ssd --yes").Want(0)
	c.JSON("namespace set backups --class", "").Want(0)
}
