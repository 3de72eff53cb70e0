//go:build linux && long

package commands

import (
	"fmt"
	"io/fs"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/test/testproc"
	"github.com/placer/placer/internal/test/teststore"
)

// rig is a cluster whose store is a folder for each node, with a mover running.
type rig struct {
	*testproc.Cluster
	t     *testing.T
	files *teststore.Files
}

func newRig(t *testing.T, nodes, replicas int) *rig {
	t.Parallel()
	r := &rig{Cluster: testproc.Start(t, nodes, fmt.Sprint("--replicas=", replicas)), t: t, files: &teststore.Files{Root: t.TempDir()}}
	r.ctl("config set drop-delay 0s").Want(0)
	teststore.StartMover(t, r.Client(), r.files)
	return r
}

// store writes objects whose bytes are their keys.
func (r *rig) store(keys ...string) {
	r.t.Helper()
	c := r.Client()
	for _, key := range keys {
		placed, err := c.Reserve(r.t.Context(), "default", []client.Object{{Key: key, Size: uint64(len(key))}})
		r.Check(err)
		for _, node := range placed[0].Nodes {
			r.Check(r.files.Write(node, key, []byte(key)))
		}
		_, err = c.Commit(r.t.Context(), "default", []client.Reservation{{Key: key, Generation: placed[0].Generation}})
		r.Check(err)
	}
}

func (r *rig) ctl(line string, more ...string) testproc.Result {
	r.t.Helper()
	return r.Ctl("", append(strings.Fields(line), more...)...)
}

// listing saves what a shell command prints in node1's folder, and returns the file's name.
func (r *rig) listing(command string) string {
	r.t.Helper()
	cmd := exec.Command("sh", "-c", command)
	cmd.Dir, cmd.Env = filepath.Join(r.files.Root, "node1"), []string{"LC_ALL=C"}
	path := filepath.Join(r.t.TempDir(), "list")
	r.Check(os.WriteFile(path, []byte(testproc.Run(r.t, cmd).Want(0).Stdout), 0o600))
	return path
}

// wantCopies lets the mover finish, and then checks that the disks and the
// directory both have just these keys, each that many times.
func (r *rig) wantCopies(copies int, keys ...string) {
	r.t.Helper()
	r.ctl("rebalance wait").Want(0)
	want, onDisks, recorded := map[string]int{}, map[string]int{}, map[string]int{}
	for _, key := range keys {
		want[key] = copies
	}
	r.Check(fs.WalkDir(os.DirFS(r.files.Root), ".", func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		_, key, _ := strings.Cut(path, "/")
		data, err := os.ReadFile(filepath.Join(r.files.Root, path))
		if string(data) == key {
			onDisks[key]++
		}
		return err
	}))
	for _, record := range r.records("default") {
		recorded[record.Key] = len(record.Nodes)
	}
	if !maps.Equal(onDisks, want) || !maps.Equal(recorded, want) {
		r.t.Fatalf("the disks have %v and the directory has %v; want %v", onDisks, recorded, want)
	}
}

type record struct {
	Key   string
	Size  int
	Nodes []string
}

func (r *rig) records(namespace string) []record {
	r.t.Helper()
	return testproc.Lines[record](r.ctl("-o json ls -n", namespace).Want(0))
}

func numbered(prefix string, n int) (keys []string) {
	for i := range n {
		keys = append(keys, fmt.Sprint(prefix, i))
	}
	return slices.Clip(keys)
}
