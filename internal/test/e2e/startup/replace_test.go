//go:build unix && long

package startup

import (
	"maps"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/placer/placer/internal/test/testproc"
)

func TestReplaceActsOnce(t *testing.T) {
	t.Parallel()
	for _, disk := range []string{"data dir", "store", "watch path"} {
		t.Run(disk, func(t *testing.T) {
			t.Parallel()
			// The capacity is so small that no other files count as a watched disk's load.
			c := testproc.Start(t, 1, "--replicas=1", "--capacity=1MiB")
			other, n := c.Nodes[0], c.Add()
			path := map[string]string{"data dir": n.DataDir, "store": filepath.Join(n.DataDir, "objects"), "watch path": t.TempDir()}[disk]
			if disk == "watch path" {
				n.Flags = append(n.Flags, "--watch-path="+path)
			}
			plain := slices.Clip(n.Flags)
			// fill writes objects, and the node gets the only copy of some.
			fill := func() objects {
				c.AwaitReady()
				written := put(t, n, 30)
				if !slices.ContainsFunc(slices.Collect(maps.Values(written)), func(data string) bool { return n.Holds([]byte(data)) }) {
					t.Fatal("the node was given no object")
				}
				return written
			}
			replaceDisk := func(flag string) {
				n.Terminate()
				unmount(t, path)
				n.Flags = append(plain, flag)
				start(n)
			}
			start(n)
			fill()

			for _, step := range []struct{ flag, next string }{{"--replace", "--replace=2"}, {"--replace=2", "--replace=3"}} {
				replaceDisk(step.flag)
				written := fill()

				n.Terminate()
				mount := unmount(t, path)
				n.WantRefused(step.next)
				if left, _ := os.ReadDir(path); disk != "data dir" && len(left) > 0 {
					t.Errorf("the refused node wrote %v to the mount point", left)
				}
				mount()
				start(n)
				written.wantReadable(t, other, n, other)
			}

			// After a start without the flag, the plain flag acts again.
			n.Terminate()
			n.Flags = plain
			start(n)
			replaceDisk("--replace")
		})
	}
}

func TestAReplaceThatWasNeverNeededIsSpentToo(t *testing.T) {
	t.Parallel()
	n := testproc.NewNode(t, "alone")
	n.Env = []string{"PLACER_REPLACE=true"}
	start(n)
	written := put(t, n, 3)
	n.Terminate()
	mount := unmount(t, filepath.Join(n.DataDir, "objects"))
	n.WantRefused("--replace=2")
	mount()
	start(n)
	written.wantReadable(t, n, n)
}
