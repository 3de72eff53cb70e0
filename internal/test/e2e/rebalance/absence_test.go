//go:build unix && long

package rebalance

import (
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/placer/placer/internal/host"
	"github.com/placer/placer/internal/test/await"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

func TestADeadNodeIsRepairedAfterDownAfterAndItsSurplusDropped(t *testing.T) {
	r := newRig(t, 2, plain(4)...)
	r.write("k", 4000)
	r.settle()
	held := r.Status().Node("node3")
	r.startMover()
	r.Nodes[2].Kill()
	r.awaitNode("node3", func(n *placerv1.Node) bool { return !n.GetAlive() })
	r.JSON("rebalance wait").Want(0)
	if moved := r.store.Moved(); moved.Copies+moved.Drops > 0 {
		t.Fatalf("moved %+v within down-after", moved)
	}

	r.JSON("config set down-after 1s").Want(0)
	moved := r.settle()
	if moved.Bytes != held.Bytes || moved.Drops > 0 || r.Status().Node("node3").State != "down" {
		t.Fatalf("the death of %+v moved %+v", held, moved)
	}

	r.Nodes[2].Start()
	r.AwaitReady()
	moved = r.settle()
	if moved.Drops != held.Objects || moved.Copies > 0 || moved.Confirmations > held.Objects || offLevel(r.Status()) > 0.01 {
		t.Errorf("the return of %+v moved %+v, and left %+v", held, moved, r.Status())
	}
}

func TestRepairWaitsForAnOperatorWhenAZoneVanishes(t *testing.T) {
	r := newRig(t, 2, "--zone=a", "--zone=a", "--zone=b", "--zone=b", "--zone=c", "--zone=c")
	r.write("k", 2000)
	r.settle()
	r.JSON("config set down-after 1s").Want(0)
	lost := len(r.held("node1")) + len(r.held("node2"))
	r.startMover()
	r.Nodes[0].Kill()
	r.Nodes[1].Kill()
	r.awaitWarning("repair waits for an operator")
	r.write("meanwhile", 100)
	r.wantBlocked(blocker{Kind: "too-many-down"}, "node1, node2", "max-down")
	if moved := r.store.Moved(); moved.Copies+moved.Drops > 0 {
		t.Fatalf("moved %+v unasked", moved)
	}

	r.JSON("config set max-down 1").Want(0)
	if moved := r.settle(); moved.Copies-moved.Drops != lost {
		t.Errorf("moved %+v for %d copies", moved, lost)
	}
}

func TestAReplacedDiskIsFilledAgain(t *testing.T) {
	r := newRig(t, 2, plain(4)...)
	r.write("k", 4000)
	r.settle()
	n, held := r.Nodes[1], r.Status().Node("node2")
	n.Terminate()
	r.Check(os.RemoveAll(n.DataDir))
	r.store.Lose("node2")
	n.Start()
	if code := n.Wait(); code == 0 || !strings.Contains(n.Log(), "--replace") {
		t.Fatalf("on an empty disk the node ended with %d: %s", code, n.Log())
	}

	n.Flags = append(n.Flags, "--replace")
	n.Start()
	r.AwaitReady()
	if now := r.Status().Node("node2"); now.Objects > 0 {
		t.Fatalf("the empty disk is credited: %+v", now)
	}
	moved := r.settle()
	cost := float64(moved.Bytes) / float64(held.Bytes)
	t.Logf("the repair moved %.4f times what was lost, %d of %d copies to the new disk", cost, moved.To["node2"], moved.Copies)
	if cost > 1.03 || offLevel(r.Status()) > 0.01 {
		t.Errorf("replacing %+v moved %+v, and left %+v", held, moved, r.Status())
	}

	n.Restart() // with the flag still there
	r.AwaitReady()
	if moved := r.settle(); moved.Copies > 0 {
		t.Errorf("a restart moved %+v", moved)
	}
}

func TestAnUnmountedDiskIsNotCredited(t *testing.T) {
	disk := filepath.Join(t.TempDir(), "disk")
	if err := os.Mkdir(disk, 0o700); err != nil {
		t.Fatal(err)
	}
	// Capacities within the free space leave no foreign bytes.
	r := newRig(t, 2, "--capacity=64MiB --watch-path="+disk, "--capacity=64MiB", "--capacity=64MiB")
	r.write("k", 300)
	r.settle()
	held := len(r.held("node1"))
	r.Check(os.Rename(disk, disk+".away"))
	r.Check(os.Mkdir(disk, 0o700))
	r.awaitWarning("lost its watched disk")
	r.write("meanwhile", 50)
	r.JSON("config set down-after 1s").Want(0)
	if moved := r.settle(); moved.Copies != held || len(r.held("node1")) != held {
		t.Fatalf("moved %+v for %d copies, and node1 now has %d", moved, held, len(r.held("node1")))
	}

	n := r.Nodes[0]
	n.Terminate()
	n.Start()
	if code := n.Wait(); code == 0 || !strings.Contains(n.Log(), "mount that disk") {
		t.Fatalf("without its disk the node ended with %d: %s", code, n.Log())
	}
	r.Check(os.Remove(disk))
	r.Check(os.Rename(disk+".away", disk))
	n.Start()
	r.AwaitReady()
	if moved := r.settle(); moved.Drops-moved.Copies != held {
		t.Errorf("the disk's return moved %+v, want %d copies fewer", moved, held)
	}
}

func TestForeignBytesCountAsLoad(t *testing.T) {
	disk := t.TempDir()
	r := newRig(t, 1, "--watch-path="+disk, "")
	r.write("k", 300)
	space, err := host.SpaceOf(disk)
	r.Check(err)
	for _, name := range []string{"node1", "node2"} {
		r.JSON("node set "+name+" --capacity", strconv.FormatUint(2*space.Total, 10)).Want(0)
	}
	r.awaitNode("node1", func(n *placerv1.Node) bool { return n.GetForeignBytes() >= space.Total/2 })
	await.Until(t, func() error {
		r.settle()
		return unless(len(r.held("node1")) == 0, "the half-full disk has %d objects beside an empty one", len(r.held("node1")))
	})
}
