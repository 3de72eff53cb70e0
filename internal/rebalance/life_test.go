package rebalance_test

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"testing"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/node"
	"github.com/placer/placer/internal/test/testcluster"
	"github.com/placer/placer/internal/test/teststore"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

func (r *rig) wantFindings(want map[string]int) {
	r.t.Helper()
	if got := r.fsck(); !maps.Equal(got, want) {
		r.t.Fatalf("fsck found %v, want %v", got, want)
	}
}

func (r *rig) update(request *placerv1.UpdateNodeRequest) {
	r.t.Helper()
	_, err := r.admin.UpdateNode(r.t.Context(), request)
	r.must(err)
}

func TestRebalancingStartsUnasked(t *testing.T) {
	r := newRig(t, 2, nil)
	r.write("k", 900)
	r.move(r.store, client.MoverOptions{})
	r.Join(node.Config{Partitions: 8})
	testcluster.Eventually(t, func() error {
		moved := r.store.Moved()
		return errors.Join(unless(moved.To["node3"] > 200, "moved %+v", moved), r.store.Compare(t.Context(), r.client))
	})
}

func TestReplicasApplyToExistingObjects(t *testing.T) {
	const objects = 1000
	r := newRig(t, 4, nil)
	r.write("k", objects)
	r.settle()
	r.set("replicas", "3")
	r.wantFindings(map[string]int{"short": objects})
	if moved := r.settle(); moved.Copies < 2*objects || moved.Copies-moved.Drops != 2*objects {
		t.Errorf("going up moved %+v", moved)
	}
	r.set("replicas", "2")
	r.wantFindings(map[string]int{"surplus": objects})
	if moved := r.settle(); moved.Drops-moved.Copies != objects || moved.Copies > objects/20 {
		t.Errorf("going down moved %+v", moved)
	}
}

func TestAWriteWithFewerCopiesIsMadeWhole(t *testing.T) {
	r := newRig(t, 2, settings{"replicas": "3"})
	r.write("k", 100)
	r.wantFindings(map[string]int{"short": 100})
	if p := r.await((*progress).GetSettled); len(p.GetBlockers()) != 1 || p.GetBlockers()[0].GetObjects() != 100 {
		t.Fatalf("the progress is {%v}", p)
	}
	r.Join(node.Config{Partitions: 8})
	if moved := r.settle(); moved.To["node3"] != 100 || moved.Copies != 100 || moved.Drops != 0 {
		t.Errorf("moved %+v", moved)
	}
}

func TestAFullClusterRefusesDeletesAndRecovers(t *testing.T) {
	const size, each = 1 << 20, 100
	r := newRig(t, 2, nil)
	for _, node := range []string{"node1", "node2"} {
		r.update(&placerv1.UpdateNodeRequest{Name: node, Capacity: new(uint64(each * size))})
	}
	written := 0
	write := func() error {
		err := r.store.Write(t.Context(), r.client, namespace, []client.Object{{Key: fmt.Sprint("k", written), Size: size}})
		if err == nil {
			written++
		}
		return err
	}
	var err error
	for err == nil && written < 4*each {
		err = write()
	}
	if !errors.Is(err, client.ErrFull) || written < 2*each*9/10 {
		t.Fatalf("after %d objects: %v", written, err)
	}
	t.Logf("room for %d objects took %d", 2*each, written)
	r.must(r.store.Delete(t.Context(), r.client, namespace, []string{"k0"}))

	r.Join(node.Config{Partitions: 8, Capacity: 2 * each * size})
	testcluster.Eventually(t, write)
	r.settle()
	if held := len(r.held("node3")); held < written/2-3 || held > written/2+3 {
		t.Errorf("the new node has %d of %d objects, want half", held, written)
	}
}

func TestCapacityAndZoneChangesMoveCopies(t *testing.T) {
	r := newRig(t, 4, nil)
	r.write("k", 2000)
	r.update(&placerv1.UpdateNodeRequest{Name: "node1", Capacity: new(uint64(3 << 40))})
	r.settle()
	var own, all float64
	for _, node := range []string{"node1", "node2", "node3", "node4"} {
		for _, o := range r.held(node) {
			if all += float64(o.Size); node == "node1" {
				own += float64(o.Size)
			}
		}
	}
	if share := own / all; share < 0.495 || share > 0.505 {
		t.Errorf("half of the capacity has %.3f of the bytes", share)
	}

	r.set("replicas", "2")
	r.settle()
	r.set("paused", "true")
	for _, node := range []string{"node2", "node3"} {
		r.update(&placerv1.UpdateNodeRequest{Name: node, Zone: new("node1")})
	}
	if findings := r.fsck(); findings["zone"] == 0 || len(findings) != 1 {
		t.Fatalf("fsck found %v", findings)
	}
	r.set("paused", "false")
	if r.settle(); len(r.held("node4")) != 2000 {
		t.Errorf("the other zone has %d of 2000 objects", len(r.held("node4")))
	}
}

func TestANodeIsRemovedOnlyWhenEmptyOrLost(t *testing.T) {
	r := newRig(t, 4, settings{"replicas": "2"})
	r.write("k", 300)
	remove := func(node string, lost bool) error {
		_, err := r.admin.RemoveNode(t.Context(), &placerv1.RemoveNodeRequest{Name: node, Lost: lost})
		return err
	}
	if err := remove("node4", false); !errors.Is(err, client.ErrBlocked) {
		t.Fatalf("removing a node with copies: %v", err)
	}
	r.drain("node4", true)
	r.settle()
	r.must(remove("node4", false))
	if err := remove("node4", false); !errors.Is(err, client.ErrInvalid) {
		t.Fatalf("removing it again: %v", err)
	}

	held := len(r.held("node3"))
	r.store.Lose("node3")
	r.must(remove("node3", true))
	r.wantFindings(map[string]int{"short": held})
	if moved := r.settle(); moved.Copies != held || moved.Drops != 0 {
		t.Errorf("moved %+v for %d lost copies", moved, held)
	}
}

func TestCopiesReportedLostAreRepaired(t *testing.T) {
	r := newRig(t, 3, settings{"replicas": "2"})
	r.write("k", 300)
	r.move(r.store, client.MoverOptions{})
	r.awaitSettled()
	keys := teststore.Keys(r.held("node2")[:3])
	r.store.Lose("node2", keys...)
	outcomes, err := r.client.ReportLost(t.Context(), namespace, "node2", append(keys, "unknown"))
	r.must(err)
	if outcomes[0].Status != client.Forgotten || outcomes[3].Status != client.Missing {
		t.Errorf("the outcomes are %v", outcomes)
	}
	// Nobody asks for progress, which would make the coordinator plan.
	testcluster.Eventually(t, func() error {
		return unless(!slices.ContainsFunc(keys, func(key string) bool { return len(r.locate(key).Nodes) != 2 }), "some of %v are short", keys)
	})
	r.awaitSettled()
}

// The planner must not count on a copy that has no source, or its moves are refused and planned again for ever.
func TestARepairWhoseSourceHasGoneIsStuck(t *testing.T) {
	r := newRig(t, 4, settings{"down-after": "1s"})
	r.must(r.store.Write(t.Context(), r.client, namespace, teststore.Objects("k", 20)))
	r.settle()
	r.set("replicas", "2")
	stop := r.move(r.failing(func(client.Task) bool { return true }), client.MoverOptions{})
	r.await(func(p *progress) bool { return p.GetFailing() >= 20 })
	stop()
	r.must(r.Nodes[3].Close())
	r.move(r.store, client.MoverOptions{})
	p := r.await((*progress).GetStuck)
	if !slices.ContainsFunc(p.GetBlockers(), func(b *placerv1.Blocker) bool { return b.GetKind() == "unreachable" && b.GetNode() == "node4" }) {
		t.Errorf("the progress is {%v}", p)
	}
}
