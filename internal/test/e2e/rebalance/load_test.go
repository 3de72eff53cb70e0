//go:build unix && long

package rebalance

import (
	"context"
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/test/teststore"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

var seed = flag.Uint64("rebalance.seed", 1, "the seed for kills and traffic")

// repeat runs step, with a rest that leaves the cluster some CPU, until the returned function is called.
func repeat(t testing.TB, workers int, step func(worker int, random *rand.Rand)) (stop func()) {
	ctx, cancel := context.WithCancel(t.Context())
	var running sync.WaitGroup
	for worker := range workers {
		running.Go(func() {
			random, pace := rand.New(rand.NewPCG(*seed, uint64(worker))), time.NewTicker(100*time.Millisecond)
			defer pace.Stop()
			for ; ctx.Err() == nil; <-pace.C {
				step(worker, random)
			}
		})
	}
	stop = func() {
		cancel()
		running.Wait()
	}
	t.Cleanup(stop)
	return stop
}

func sample[T any](random *rand.Rand, from []T, n int) (some []T) {
	for _, i := range random.Perm(len(from))[:min(n, len(from))] {
		some = append(some, from[i])
	}
	return some
}

// traffic writes, deletes and reads the very objects that are being moved.
type traffic struct{ writes, deletes, reads atomic.Int64 }

func (r *rig) startTraffic(objects []client.Object) (*traffic, func()) {
	const writers = 2
	ctx, counts := r.t.Context(), new(traffic)
	// Each writer has a third of the keys to itself. The last third only ever moves.
	owned := slices.Collect(slices.Chunk(slices.Clone(objects), len(objects)/3))
	steady, all := teststore.Keys(owned[writers]), teststore.Keys(objects)
	return counts, repeat(r.t, writers+2, func(worker int, random *rand.Rand) {
		if worker >= writers {
			r.store.Replay(random, 5)
			records, err := r.store.Read(ctx, r.client, namespace, append(sample(random, steady, 50), sample(random, all, 100)...))
			for _, record := range records[:min(len(records), 50)] {
				if record.State != client.StateStored {
					r.t.Errorf("%s was never deleted, and is %s", record.Key, record.State)
				}
			}
			if err == nil {
				counts.reads.Add(int64(len(records)))
			}
			return
		}
		some := sample(random, owned[worker], 8)
		if random.IntN(3) > 0 {
			if err := r.store.Write(ctx, r.client, namespace, some); err == nil {
				counts.writes.Add(int64(len(some)))
			}
		} else if err := r.store.Delete(ctx, r.client, namespace, teststore.Keys(some)); err == nil {
			counts.deletes.Add(int64(len(some)))
		} else { // it may yet happen, so these keys cannot be trusted to stay
			owned[worker] = slices.DeleteFunc(owned[worker], func(o client.Object) bool { return slices.Contains(some, o) })
		}
	})
}

func TestKillsDuringAJoinAndADrainLoseNothing(t *testing.T) {
	t.Parallel()
	for _, replicas := range []int{1, 2} {
		t.Run(fmt.Sprint("replicas=", replicas), func(t *testing.T) {
			t.Logf("-rebalance.seed=%d", *seed)
			r := newRig(t, replicas, plain(4)...)
			random := rand.New(rand.NewPCG(*seed, uint64(100+replicas)))
			objects := r.write("k", 6000/replicas)
			// The rate makes the moves last, so that the kills fall among them.
			r.JSON("config set move-rate 20MB").Want(0)
			counts, stopTraffic := r.startTraffic(objects)
			mover := r.startMover("--batch=128")

			killAmongCopies := func() {
				for _, victim := range sample(random, []string{"mover", "mover", "node", "node"}, 4) {
					target := r.store.Moved().Copies + 20 + random.IntN(100)
					mover.Await(func() error { return unless(r.store.Moved().Copies >= target, "moved %+v", r.store.Moved()) })
					if victim == "mover" {
						mover.Kill()
						mover = r.startMover("--batch=128")
						continue
					}
					n := r.Nodes[random.IntN(len(r.Nodes))]
					n.Kill()
					n.Start()
					n.AwaitReady()
				}
			}
			r.Join()
			killAmongCopies()
			r.JSON("node drain node2").Want(0)
			killAmongCopies()
			r.JSON("rebalance release --yes").Want(0) // the killed movers will never answer
			r.JSON("config set move-rate unlimited").Want(0)
			r.JSON("config set pending-ttl 5s").Want(0) // for what failed writes have left
			r.awaitNode("node2", func(n *placerv1.Node) bool { return n.GetObjects() == 0 })
			stopTraffic()

			moved := r.settle()
			t.Logf("%d writes, %d deletes and %d reads, beside %d copies and %d drops",
				counts.writes.Load(), counts.deletes.Load(), counts.reads.Load(), moved.Copies, moved.Drops)
			if counts.writes.Load() < 200 || counts.deletes.Load() < 100 || counts.reads.Load() < 5000 || moved.Copies < 1000 {
				t.Error("that is too little traffic to show anything")
			}
			if left := r.held("node2"); len(left) > 0 {
				t.Errorf("the drained node still has %d objects", len(left))
			}
		})
	}
}
