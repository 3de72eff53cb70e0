//go:build unix && long

package stores

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"io"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/format/storepath"
	"github.com/placer/placer/internal/test/await"
	"github.com/placer/placer/internal/test/storeservers"
	"github.com/placer/placer/internal/test/testproc"
	"github.com/placer/placer/placement"
)

const namespace = "chunks"

// rig is a cluster whose nodes have stores.
type rig struct {
	*testproc.Cluster
	t *testing.T
	// stores is by the node's name.
	stores   map[string]*storeservers.Server
	template *storepath.Template
}

// newRig starts an etcd and no node.
func newRig(t *testing.T, path string, flags ...string) *rig {
	t.Parallel()
	template, err := storepath.Parse(path)
	testproc.Check(t, err)
	r := &rig{Cluster: testproc.New(t, flags...), t: t, stores: map[string]*storeservers.Server{}, template: template}
	r.Etcd.Start()
	return r
}

// withFolders starts nodes that have empty folders and two replicas.
func withFolders(t *testing.T, nodes int, flags ...string) *rig {
	r := newRig(t, storepath.Default, append([]string{"--replicas=2", "--partitions=4"}, flags...)...)
	for range nodes {
		r.join(storeservers.Start(t, storeservers.Dir))
	}
	r.AwaitReady()
	r.settle()
	return r
}

func (r *rig) add(s *storeservers.Server, flags ...string) *testproc.Node {
	n := r.Add(slices.Concat(s.Flags(), []string{"--store-path=" + r.template.String()}, flags)...)
	r.stores[n.Name] = s
	return n
}

func (r *rig) join(s *storeservers.Server, flags ...string) *testproc.Node {
	r.t.Helper()
	n := r.add(s, flags...)
	n.Start()
	n.AwaitReady()
	return n
}

func (r *rig) ctl(args ...string) testproc.Result {
	r.t.Helper()
	return r.Ctl("", args...)
}

// in runs a command in the namespace.
func (r *rig) in(stdin string, args ...string) testproc.Result {
	r.t.Helper()
	return r.Ctl(stdin, append([]string{"-n", namespace}, args...)...)
}

// settle waits until nothing is left to move. Tasks may fail for a while after a fault.
func (r *rig) settle() {
	r.t.Helper()
	await.Until(r.t, func() error {
		if result := r.ctl("rebalance", "wait"); result.Code != 0 {
			return fmt.Errorf("rebalance wait: %s", result.Stderr)
		}
		return nil
	})
}

func (r *rig) awaitWarning(text string) {
	r.t.Helper()
	await.Until(r.t, func() error {
		if warnings := strings.Join(r.Status().Warnings, "\n"); !strings.Contains(warnings, text) {
			return fmt.Errorf("no warning says %q: %s", text, warnings)
		}
		return nil
	})
}

func (r *rig) awaitAllAlive() {
	r.t.Helper()
	await.Until(r.t, func() error {
		for _, n := range r.Status().Nodes {
			if !n.Alive || n.State == "down" {
				return fmt.Errorf("%s is %s, and alive: %t", n.Name, n.State, n.Alive)
			}
		}
		return nil
	})
}

func digestOf(data []byte) string {
	sum := sha256.Sum256(data)
	return hex.EncodeToString(sum[:])
}

func (r *rig) nameOf(key string) string {
	r.t.Helper()
	parsed, err := placement.ParseKey(key)
	testproc.Check(r.t, err)
	name, err := r.template.Name(namespace, parsed)
	testproc.Check(r.t, err)
	return name
}

// pathOf returns an object's file in a node's folder.
func (r *rig) pathOf(node, key string) string {
	return filepath.Join(r.stores[node].Dir, r.nameOf(key))
}

// plant writes an object into a folder, behind placer's back.
func (r *rig) plant(s *storeservers.Server, key, content string) {
	r.t.Helper()
	path := filepath.Join(s.Dir, r.nameOf(key))
	testproc.Check(r.t, os.MkdirAll(filepath.Dir(path), 0o777), os.WriteFile(path, []byte(content), 0o666))
}

// putMany stores objects whose keys are no digests, and returns them.
func (r *rig) putMany(prefix string, n int) map[string][]byte {
	r.t.Helper()
	objects := map[string][]byte{}
	var blobs []client.Blob
	for i := range n {
		key := fmt.Sprintf("%s%03d", prefix, i)
		objects[key] = []byte("the bytes of " + key)
		blobs = append(blobs, client.Blob{Key: key, Data: objects[key]})
	}
	_, err := r.Client().PutBatch(r.t.Context(), namespace, blobs)
	r.Check(err)
	return objects
}

func (r *rig) holders(key string) []string {
	r.t.Helper()
	return testproc.Lines[struct{ Nodes []string }](r.in("", "-o", "json", "locate", key).Want(0))[0].Nodes
}

// files reads all of a store, except placer's own files.
func (r *rig) files(s *storeservers.Server) map[string][]byte {
	r.t.Helper()
	files, driver := map[string][]byte{}, s.Open()
	for file, err := range driver.List(r.t.Context(), "") {
		if r.Check(err); strings.HasPrefix(file.Name, storepath.Reserved) {
			continue
		}
		body, _, err := driver.Get(r.t.Context(), file.Name, 0, 0)
		r.Check(err)
		files[file.Name], err = io.ReadAll(body)
		testproc.Check(r.t, err, body.Close())
	}
	return files
}

// wantExactly checks that the directory has just these objects, and that each store has just the copies that it says.
func (r *rig) wantExactly(objects map[string][]byte, copies int) {
	r.t.Helper()
	want, c := map[string]map[string][]byte{}, r.Client()
	var keys []string
	for record, err := range c.List(r.t.Context(), namespace, client.ListOptions{}) {
		if r.Check(err); len(record.Nodes) != copies || record.State != client.StateStored {
			r.t.Errorf("%s is %s on %v, want %d copies", record.Key, record.State, record.Nodes, copies)
		}
		for _, node := range record.Nodes {
			if want[node] == nil {
				want[node] = map[string][]byte{}
			}
			want[node][r.nameOf(record.Key)] = objects[record.Key]
		}
		keys = append(keys, record.Key)
	}
	if !slices.Equal(keys, slices.Sorted(maps.Keys(objects))) {
		r.t.Fatalf("the directory has %d objects, want %d", len(keys), len(objects))
	}
	for node, s := range r.stores {
		if got := r.files(s); !maps.EqualFunc(got, want[node], bytes.Equal) {
			r.t.Errorf("the store of %s has %d files, and differs from the %d of the directory", node, len(got), len(want[node]))
		}
	}
	results, err := c.GetBatch(r.t.Context(), namespace, keys)
	r.Check(err)
	for _, got := range results {
		if !got.Found || !bytes.Equal(got.Data, objects[got.Key]) {
			r.t.Errorf("%s does not read back", got.Key)
		}
	}
}
