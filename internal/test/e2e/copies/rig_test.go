//go:build unix && long

package copies

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/test/testproc"
	"github.com/placer/placer/internal/test/teststore"
)

const namespace = "default"

func TestMain(m *testing.M) { testproc.RunInParallel(m, 6) }

// rig is a cluster of processes. Each node has a store of plain files, which knows nothing of positions.
type rig struct {
	*testproc.Cluster
	t      *testing.T
	files  *teststore.Files
	client *client.Client
}

func newRig(t *testing.T, nodes int, flags ...string) *rig {
	t.Parallel()
	r := &rig{Cluster: testproc.New(t, flags...), t: t, files: &teststore.Files{Root: t.TempDir()}}
	r.Etcd.Start()
	for range nodes {
		r.join()
	}
	r.AwaitReady()
	r.client = r.Client()
	r.JSON("config set drop-delay 0s").Want(0)
	return r
}

func (r *rig) join() {
	store := filepath.Join(r.files.Root, fmt.Sprint("node", len(r.Nodes)+1))
	r.Check(os.Mkdir(store, 0o700))
	r.Join("--watch-path="+store, "--capacity=1GiB")
}

func (r *rig) awaitState(n *testproc.Node, state string) {
	r.t.Helper()
	r.Nodes[0].Await(func() error {
		if s := r.Status(); s.Node(n.Name).State != state {
			return fmt.Errorf("%s is not %s in %v", n.Name, state, s.Nodes)
		}
		return nil
	})
}

// start starts a node at its old addresses, which the rig's client knows.
func (r *rig) start(n *testproc.Node) {
	n.Start()
	r.AwaitReady()
}

func numbered(from, to int) (keys []string) {
	for i := from; i < to; i++ {
		keys = append(keys, fmt.Sprintf("k%04d", i))
	}
	return keys
}

// content is long and unusual enough to be found among other bytes.
func content(key string) []byte { return []byte(strings.Repeat("<"+key+">", 40)) }

// nodesWith returns the nodes whose stores have a key's bytes.
func (r *rig) nodesWith(key string) (names []string) {
	for _, n := range r.Nodes {
		if data, _ := os.ReadFile(r.files.Path(n.Name, key)); slices.Equal(data, content(key)) {
			names = append(names, n.Name)
		}
	}
	return names
}

// list is a node's keys and sizes, as its store has them now.
func (r *rig) list(node string) string {
	paths, err := filepath.Glob(r.files.Path(node, "k*"))
	r.Check(err)
	var text strings.Builder
	for _, path := range paths {
		fmt.Fprintln(&text, filepath.Base(path), len(content(filepath.Base(path))))
	}
	return text.String()
}

// write follows the documented write path, and returns how many keys it had to upload.
func (r *rig) write(keys []string) (uploaded int) {
	r.t.Helper()
	var objects []client.Object
	for _, key := range keys {
		objects = append(objects, client.Object{Key: key, Size: uint64(len(content(key)))})
	}
	placements, err := r.client.Reserve(r.t.Context(), namespace, objects)
	r.Check(err)
	var reservations []client.Reservation
	for _, p := range placements {
		if p.Status == client.Exists {
			continue
		}
		for _, node := range p.Nodes {
			r.Check(r.files.Write(node, p.Key, content(p.Key)))
		}
		reservations = append(reservations, client.Reservation{Key: p.Key, Generation: p.Generation})
	}
	outcomes, err := r.client.Commit(r.t.Context(), namespace, reservations)
	r.Check(err)
	if i := slices.IndexFunc(outcomes, func(o client.Outcome) bool { return o.Status != client.Committed }); i >= 0 {
		r.t.Fatalf("a commit gave %+v", outcomes[i])
	}
	return len(reservations)
}

// settle runs a mover until the wait ends with an exit code, and returns how many copies it made.
func (r *rig) settle(code int) (copies int) {
	r.t.Helper()
	mover := &teststore.Files{Root: r.files.Root}
	stop := teststore.StartMover(r.t, r.client, mover)
	r.JSON("rebalance wait").Want(code)
	stop()
	return mover.Copies
}

// wantCopies checks that each key is on so many disks, which are the ones that locate names.
func (r *rig) wantCopies(keys []string, copies int) {
	r.t.Helper()
	records, err := r.client.Locate(r.t.Context(), namespace, keys)
	r.Check(err)
	for _, record := range records {
		if disks := r.nodesWith(record.Key); len(disks) != copies || !slices.Equal(disks, slices.Sorted(slices.Values(record.Nodes))) {
			r.t.Fatalf("%s is on %v and located on %v, want %d copies", record.Key, disks, record.Nodes, copies)
		}
	}
}
