//go:build unix && long

package rebalance

import (
	"math"
	"slices"
	"strings"
	"testing"

	"github.com/placer/placer/internal/test/testproc"
	"github.com/placer/placer/internal/test/teststore"
)

func (r *rig) checkForecast(forecast report, moved teststore.Moved) {
	r.t.Helper()
	off := math.Abs(float64(forecast.Bytes)/float64(moved.Bytes) - 1)
	r.t.Logf("the forecast was %.2f%% off", 100*off)
	if !(off <= 0.03) || len(forecast.Blockers) > 0 {
		r.t.Errorf("the forecast was %+v, and %d bytes moved", forecast, moved.Bytes)
	}
	if again, plan := r.settle(), r.plan(""); again.Copies+again.Drops+plan.Objects+plan.Surplus > 0 {
		r.t.Errorf("a second run moved %+v, and the plan is %+v", again, plan)
	}
}

func TestAJoinAndADrainMoveTheLeastAsForecast(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		replicas   int
		capacities string // the last joins
		// levelling bounds the copies that follow the drain, as a share of the drained ones.
		levelling float64
	}{
		"equal disks": {1, "1TB 1TB 1TB 1TB 1TB", 0},
		"mixed disks": {1, "1TB 1TB 2TB 2TB 4TB 2TB", 0},
		// Even with every drained copy that it lacks, the large disk stays below its level.
		"two replicas": {2, "1TB 2TB 2TB 3TB 2TB", 0.03},
	} {
		t.Run(name, func(t *testing.T) {
			flags := strings.Fields("--capacity=" + strings.ReplaceAll(c.capacities, " ", " --capacity="))
			last := flags[len(flags)-1]
			r := newRig(t, c.replicas, flags[:len(flags)-1]...)
			r.write("k", 10_000)

			added := r.Add(last)
			r.Nodes = r.Nodes[:len(r.Nodes)-1]
			before := r.Status()
			forecast := r.plan("--add " + added.Name + ":" + strings.TrimPrefix(last, "--capacity="))
			if after := r.Status(); !slices.Equal(before.Nodes, after.Nodes) {
				t.Fatalf("the forecast changed %+v to %+v", before, after)
			}
			r.Join(last)
			moved, after := r.settle(), r.Status()
			bytes, capacity := sums(after)
			cost := float64(moved.Bytes) / (bytes * float64(after.Node(added.Name).Capacity) / capacity)
			t.Logf("the join moved %.4f times the minimum, and left nodes up to %.3f%% off level", cost, 100*offLevel(after))
			if cost > 1.03 || offLevel(after) > 0.01 {
				t.Errorf("want at most 1.03 times and 1%%")
			}
			r.checkForecast(forecast, moved)

			leaving := after.Node("node2")
			forecast = r.plan("--drain node2")
			r.JSON("node remove node2").Want(1, "drain it")
			r.JSON("node drain node2").Want(0)
			moved = r.settle()
			cost = float64(moved.Bytes) / float64(leaving.Bytes)
			t.Logf("the drain moved %.4f times the node's bytes, and left nodes up to %.3f%% off level", cost, 100*offLevel(r.Status()))
			if cost > 1+c.levelling || moved.DroppedFrom["node2"] != leaving.Objects || offLevel(r.Status()) > 0.01 {
				t.Errorf("draining %+v moved %+v", leaving, moved)
			}
			r.checkForecast(forecast, moved)
			r.JSON("node remove node2").Want(0)
			r.Nodes[1].Terminate()
			r.settle()
		})
	}
}

func TestZonesThatForbidALevelAreExplained(t *testing.T) {
	r := newRig(t, 2, "--zone=a", "--zone=b")
	r.write("k", 4000)
	forecast := r.plan("--add node3:1TiB:a")
	if notes := strings.Join(forecast.Notes, " "); !strings.Contains(notes, `Zone "a" may hold at most 1`) {
		t.Errorf("the notes are %q", notes)
	}
	r.Join("--zone=a")
	r.checkForecast(forecast, r.settle())
	s := r.Status()
	if share := float64(s.Node("node3").Bytes) / float64(s.Node("node2").Bytes); math.Abs(share-0.5) > 0.005 {
		t.Errorf("the new node has %.3f of its zone's bytes", share)
	}

	r.JSON("node drain node3").Want(0)
	r.JSON("node undrain node3").Want(0)
	if moved := r.settle(); moved.Copies > 0 {
		t.Errorf("a drain that was called off moved %+v", moved)
	}
}

func TestAWaitNamesWhatBlocksIt(t *testing.T) {
	r := newRig(t, 2, plain(2)...)
	r.write("k", 100)
	want := blocker{"too-few-nodes", "node1"}
	if forecast := r.plan("--drain node1"); !slices.Equal(forecast.Blockers, []blocker{want}) {
		t.Errorf("the forecast is %+v", forecast)
	}
	r.JSON("node drain node1").Want(0)
	r.wantBlocked(want, `100 objects cannot leave node "node1"`)

	r.Join("--capacity=1MiB")
	r.wantBlocked(blocker{"no-room", "node1"}, "no room")

	r.JSON("rebalance pause").Want(0)
	r.JSON("node set node3 --capacity 1TiB").Want(0)
	r.wait().Want(1, "paused", "rebalance resume")
	r.JSON("rebalance resume").Want(0)
	r.JSON("rebalance wait").Want(1, "no mover")
	r.JSON("rebalance wait --exec", "echo the disk is on fire >&2; exit 7").Want(1, "stuck", "the disk is on fire")
	if left := testproc.Lines[report](r.JSON("rebalance status").Want(0))[0]; left.Failing == 0 || left.Failing != left.Objects {
		t.Errorf("the status is %+v", left)
	}
	r.settle()

	r.Etcd.Kill()
	r.JSON("rebalance wait --timeout 1s").Want(3)
}

func TestAWaitNamesTooFewZones(t *testing.T) {
	r := newRig(t, 2, "--zone=a", "--zone=a", "--zone=b")
	r.write("k", 100)
	want := blocker{"too-few-zones", "node3"}
	if forecast := r.plan("--drain node3"); !slices.Equal(forecast.Blockers, []blocker{want}) {
		t.Errorf("the forecast is %+v", forecast)
	}
	r.JSON("node drain node3").Want(0)
	r.wantBlocked(want, "too few zones")
}

func TestAFullClusterGrows(t *testing.T) {
	r := newRig(t, 1, "--capacity=8MiB", "--capacity=8MiB")
	r.write("k", 200)
	r.settle()
	r.JSON("place too-large 7MiB").Want(3, "add a node")
	r.Check(r.store.Delete(t.Context(), r.client, namespace, []string{"k0"}))
	r.Join("--capacity=64MiB")
	r.settle()
	r.JSON("place too-large 7MiB").Want(0)
}
