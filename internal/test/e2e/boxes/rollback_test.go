//go:build unix && long

package boxes_test

import (
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/placer/placer/internal/test/testproc"
)

// putOn stores small files until one has a copy on n's disk. Each file is named as its content.
func (b *boxes) putOn(n *testproc.Node) (name string) {
	b.t.Helper()
	b.ctl(0, "rebalance", "pause").Want(0) // or levelling may move that copy away again
	for {
		name = rand.Text()
		file := filepath.Join(b.t.TempDir(), "file")
		testproc.Check(b.t, os.WriteFile(file, []byte("content of "+name), 0o600))
		b.ctl(0, "-n", "files", "file", "put", file, "--name", name).Want(0)
		if n.Holds([]byte("content of " + name)) {
			return name
		}
	}
}

func (b *boxes) wantFile(through int, name string) {
	b.t.Helper()
	if got := b.ctl(through, "-n", "files", "file", "get", name, "-O", "-").Want(0).Stdout; got != "content of "+name {
		b.t.Errorf("the file %s holds %q", name, got)
	}
}

func identityOf(t *testing.T, n *testproc.Node) string {
	var identity struct{ Node string }
	data, err := os.ReadFile(filepath.Join(n.DataDir, "node.json"))
	if testproc.Check(t, err, json.Unmarshal(data, &identity)); identity.Node == "" {
		t.Fatalf("there is no identity in %s", data)
	}
	return identity.Node
}

func TestARolledBackBoxIsMended(t *testing.T) {
	bothWays(t, func(t *testing.T, b *boxes) {
		b.start(b.nodes...)
		n := b.nodes[2]
		early, identity := b.putOn(n), identityOf(t, n)
		terminate(t, n) // so it is not etcd's leader from here on
		older := n.DataDir
		rollBack := func() { n.DataDir = testproc.CopyDir(t, older) }
		rollBack()
		b.start(n)
		late := b.putOn(n)
		n.Kill()

		rollBack()
		n.WantRefused("restored from an older copy")
		n.Flags = append(n.Flags, "--replace")
		b.start(n)
		if identityOf(t, n) != identity || !n.Holds([]byte("content of "+early)) {
			t.Error("the box's objects were written off")
		}
		n.Await(func() error {
			if !n.Holds([]byte("content of " + late)) {
				return errors.New("the box has not been refilled")
			}
			return nil
		})

		// Now the copy is from before the member was replaced.
		n.Kill()
		rollBack()
		b.start(n)

		// The new member must have the log, and a vote.
		b.wantFile(2, late)
		b.nodes[0].Kill()
		b.ctl(2, "place", "after", "1KB").Want(0)
		b.wantFile(2, early)
	})
}

func TestAReplaceThatIsLeftInSparesTheMember(t *testing.T) {
	t.Parallel()
	b := newBoxes(t, false)
	b.start(b.nodes...)
	b.nodes[2].Kill()
	n := b.newNode("box3", peersFlag(b.peers...), "--replace")
	b.nodes[2] = n
	b.start(n)
	name := b.putOn(n)
	terminate(t, n)

	unmounted := b.newNode("box3", peersFlag(b.peers...), "--replace")
	unmounted.Start()
	unmounted.Await(func() error {
		if strings.Contains(unmounted.Log(), "replaced the etcd member") {
			t.Fatal("the member was replaced again")
		}
		if !strings.Contains(unmounted.Log(), "--replace=2") {
			return fmt.Errorf("it has not been refused: %s", unmounted.Log())
		}
		return nil
	})
	unmounted.Wait()
	b.start(n)
	if b.wantFile(2, name); strings.Contains(n.Log(), "replaced the etcd member") || !n.Holds([]byte("content of "+name)) {
		t.Error("the box did not come back as it was")
	}

	n.Kill()
	unmounted.Flags = append(unmounted.Flags, "--replace=2")
	b.nodes[2] = unmounted
	b.start(unmounted)
	b.ctl(2, "place", "after", "1KB").Want(0)
}

// With an emptied etcd all three boxes must start, so one on a new disk always founds a cluster.
func TestABoxOnANewDiskFollowsTheRecovery(t *testing.T) {
	t.Parallel()
	b := newBoxes(t, false)
	b.start(b.nodes...)
	name := b.putOn(b.nodes[2])
	for _, n := range b.nodes {
		n.Kill()
		testproc.Check(t, os.RemoveAll(filepath.Join(n.DataDir, "etcd")))
	}
	b.nodes[2] = b.newNode("box3", peersFlag(b.peers...), "--replace")
	for _, n := range b.nodes {
		n.Start()
	}
	b.nodes[2].AwaitLog("msg=ready")
	b.nodes[0].Ctl("", "recover").Want(0)
	b.await(b.nodes...)
	b.ctl(0, "fsck", "--repair", "--adopt")
	b.ctl(0, "rebalance", "resume").Want(0)
	b.wantFile(2, name)
	if content := []byte("content of " + name); !b.nodes[0].Holds(content) && !b.nodes[1].Holds(content) {
		t.Error("no old disk has the file")
	}
}
