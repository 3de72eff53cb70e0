//go:build unix && long

package copies

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/test/testproc"
)

const namespace = "default"

func TestMain(m *testing.M) {
	_ = flag.Set("test.parallel", "6") // these tests mostly wait
	os.Exit(m.Run())
}

// rig is a cluster of processes. Each node has a store of plain files, which knows nothing of positions.
type rig struct {
	*testproc.Cluster
	t      *testing.T
	root   string
	client *client.Client
}

func newRig(t *testing.T, nodes int, flags ...string) *rig {
	if testing.Short() {
		t.Skip("the race detector cannot see into other processes")
	}
	t.Parallel()
	r := &rig{Cluster: testproc.New(t, flags...), t: t, root: t.TempDir()}
	r.Etcd.Start()
	for range nodes {
		r.join()
	}
	r.AwaitReady()
	r.client = r.Client()
	r.ctl("config set drop-delay 0s").Want(0)
	return r
}

func (r *rig) join() {
	store := filepath.Join(r.root, fmt.Sprint("node", len(r.Nodes)+1))
	r.must(os.Mkdir(store, 0o700))
	r.Join("--watch-path="+store, "--capacity=1GiB")
}

func (r *rig) must(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

func (r *rig) ctl(line string) testproc.Result { return r.pipe("", line) }

func (r *rig) pipe(stdin, line string) testproc.Result {
	r.t.Helper()
	return r.Ctl(stdin, append([]string{"-o", "json"}, strings.Fields(line)...)...)
}

type status struct {
	Survives           struct{ Nodes int }
	Unconfirmed, Extra int
	Warnings           []string
	Nodes              []struct{ Name, State string }
}

func (r *rig) status() status { return testproc.Lines[status](r.ctl("status").Want(0))[0] }

func (r *rig) awaitState(n *testproc.Node, state string) {
	r.t.Helper()
	r.Nodes[0].Await(func() error {
		if s := r.status(); !slices.Contains(s.Nodes, struct{ Name, State string }{n.Name, state}) {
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

// backUp copies a directory, and returns a function that puts the copy in its place.
func (r *rig) backUp(dir string) (restore func()) {
	backup := filepath.Join(r.t.TempDir(), "backup")
	testproc.Run(r.t, exec.Command("cp", "-a", dir, backup)).Want(0)
	return func() {
		r.must(os.RemoveAll(dir))
		r.must(os.Rename(backup, dir))
	}
}

func numbered(from, to int) (keys []string) {
	for i := from; i < to; i++ {
		keys = append(keys, fmt.Sprintf("k%04d", i))
	}
	return keys
}

// content is long and unusual enough to be found among other bytes.
func content(key string) []byte { return []byte(strings.Repeat("<"+key+">", 40)) }

func (r *rig) path(node, key string) string { return filepath.Join(r.root, node, key) }

// nodesWith returns the nodes whose stores have a key's bytes.
func (r *rig) nodesWith(key string) (names []string) {
	for _, n := range r.Nodes {
		if data, _ := os.ReadFile(r.path(n.Name, key)); slices.Equal(data, content(key)) {
			names = append(names, n.Name)
		}
	}
	return names
}

// list is a node's keys and sizes, as its store has them now.
func (r *rig) list(node string) string {
	paths, err := filepath.Glob(r.path(node, "k*"))
	r.must(err)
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
	r.must(err)
	var reservations []client.Reservation
	for _, p := range placements {
		if p.Status == client.Exists {
			continue
		}
		for _, node := range p.Nodes {
			r.must(os.WriteFile(r.path(node, p.Key), content(p.Key), 0o600))
		}
		reservations = append(reservations, client.Reservation{Key: p.Key, Generation: p.Generation})
	}
	outcomes, err := r.client.Commit(r.t.Context(), namespace, reservations)
	r.must(err)
	if i := slices.IndexFunc(outcomes, func(o client.Outcome) bool { return o.Status != client.Committed }); i >= 0 {
		r.t.Fatalf("a commit gave %+v", outcomes[i])
	}
	return len(reservations)
}

// mover works on the plain files.
type mover struct {
	*rig
	copies, drops int
}

func (m *mover) Move(_ context.Context, tasks []client.Task) []error {
	errs := make([]error, len(tasks))
	for i, task := range tasks {
		if task.Op == client.Drop {
			errs[i], m.drops = os.RemoveAll(m.path(task.Node, task.Key)), m.drops+1
			continue
		}
		data, err := os.ReadFile(m.path(task.From, task.Key))
		if errors.Is(err, fs.ErrNotExist) {
			err = client.ErrSourceMissing
		} else if err == nil {
			err, m.copies = os.WriteFile(m.path(task.Node, task.Key), data, 0o600), m.copies+1
		}
		errs[i] = err
	}
	return errs
}

// settle runs a mover until the wait ends with an exit code.
func (r *rig) settle(code int) *mover {
	r.t.Helper()
	m := &mover{rig: r}
	ctx, stop := context.WithCancel(r.t.Context())
	var running sync.WaitGroup
	running.Go(func() { _ = r.client.RunMover(ctx, m, client.MoverOptions{}) }) // it ends with ctx
	defer running.Wait()
	defer stop()
	r.ctl("rebalance wait").Want(code)
	return m
}

// wantCopies checks that each key is on so many disks, which are the ones that locate names.
func (r *rig) wantCopies(keys []string, copies int) {
	r.t.Helper()
	records, err := r.client.Locate(r.t.Context(), namespace, keys)
	r.must(err)
	for _, record := range records {
		if disks := r.nodesWith(record.Key); len(disks) != copies || !slices.Equal(disks, slices.Sorted(slices.Values(record.Nodes))) {
			r.t.Fatalf("%s is on %v and located on %v, want %d copies", record.Key, disks, record.Nodes, copies)
		}
	}
}
