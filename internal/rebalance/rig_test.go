package rebalance_test

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"maps"
	"os"
	"sync"
	"testing"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/node"
	"github.com/placer/placer/internal/test/testcluster"
	"github.com/placer/placer/internal/test/teststore"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

const namespace = "default"

func TestMain(m *testing.M) {
	_ = flag.Set("test.parallel", "8") // these tests mostly wait
	os.Exit(m.Run())
}

type settings = map[string]string

// rig is a cluster in this process, with a store and an operator's calls.
type rig struct {
	*testcluster.Cluster
	t      *testing.T
	store  *teststore.Store
	client *client.Client
	admin  placerv1.RebalanceServiceClient
}

// newRig makes the test parallel. Unless first says otherwise, drops have no delay.
func newRig(t *testing.T, nodes int, first settings) *rig {
	t.Parallel()
	all := settings{"drop-delay": "0s"}
	maps.Copy(all, first)
	c := testcluster.Start(t, nodes, node.Config{Partitions: 8, Settings: all})
	r := &rig{Cluster: c, t: t, store: teststore.New(t), client: c.Client()}
	r.admin = placerv1.NewRebalanceServiceClient(r.client.Conn())
	r.awaitAlive(nodes)
	return r
}

func (r *rig) must(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

// awaitAlive waits until each of the first n nodes sees n nodes alive.
func (r *rig) awaitAlive(n int) {
	r.t.Helper()
	for _, node := range r.Nodes[:n] {
		b := node.Backend()
		testcluster.Eventually(r.t, func() error {
			alive := 0
			for _, m := range b.Registry.View().Members {
				if b.Gossip.Load(&m).Alive {
					alive++
				}
			}
			return unless(alive == n, "%d nodes are alive, not %d", alive, n)
		})
	}
}

func unless(ok bool, format string, args ...any) error {
	if ok {
		return nil
	}
	return fmt.Errorf(format, args...)
}

func (r *rig) write(prefix string, n int) []client.Object {
	r.t.Helper()
	objects := teststore.Objects(prefix, n)
	r.must(r.store.Write(r.t.Context(), r.client, namespace, objects))
	return objects
}

func (r *rig) locate(key string) client.Record {
	r.t.Helper()
	records, err := r.client.Locate(r.t.Context(), namespace, []string{key})
	r.must(err)
	return records[0]
}

func (r *rig) set(name, value string) {
	r.t.Helper()
	_, err := placerv1.NewPlacerServiceClient(r.client.Conn()).SetConfig(r.t.Context(), &placerv1.SetConfigRequest{Name: name, Value: value})
	r.must(err)
}

func (r *rig) drain(node string, draining bool) {
	r.t.Helper()
	_, err := r.admin.UpdateNode(r.t.Context(), &placerv1.UpdateNodeRequest{Name: node, Draining: &draining})
	r.must(err)
}

func (r *rig) held(node string) []client.Object { return r.store.Inventory(namespace, node) }

type moverFunc func(context.Context, []client.Task) []error

func (f moverFunc) Move(ctx context.Context, tasks []client.Task) []error { return f(ctx, tasks) }

// move runs a mover until stop is called or the test ends.
func (r *rig) move(m client.Mover, opts client.MoverOptions) (stop func()) {
	ctx, cancel := context.WithCancel(r.t.Context())
	var running sync.WaitGroup
	running.Go(func() {
		if err := r.client.RunMover(ctx, m, opts); !errors.Is(err, context.Canceled) {
			r.t.Errorf("the mover ended: %v", err)
		}
	})
	stop = func() {
		cancel()
		running.Wait()
	}
	r.t.Cleanup(stop)
	return stop
}

type progress = placerv1.GetProgressResponse

func (r *rig) await(reached func(*progress) bool) (p *progress) {
	r.t.Helper()
	testcluster.Eventually(r.t, func() (err error) {
		if p, err = r.admin.GetProgress(r.t.Context(), &placerv1.GetProgressRequest{}); err != nil {
			return err
		}
		return unless(reached(p), "the progress is {%v}", p)
	})
	return p
}

// settle runs a mover until nothing is left, and checks the store and the directory.
func (r *rig) settle() teststore.Moved {
	r.t.Helper()
	defer r.move(r.store, client.MoverOptions{})()
	return r.awaitSettled()
}

func (r *rig) awaitSettled() teststore.Moved {
	r.t.Helper()
	p := r.await((*progress).GetSettled)
	r.must(r.store.Compare(r.t.Context(), r.client))
	if findings := r.fsck(); len(findings)+len(p.GetBlockers()) > 0 {
		r.t.Fatalf("settled with the findings %v and the blockers %v", findings, p.GetBlockers())
	}
	return r.store.TakeMoved()
}

// fsck counts the findings by kind.
func (r *rig) fsck() map[string]int {
	r.t.Helper()
	pages, err := r.admin.Check(r.t.Context(), &placerv1.CheckRequest{})
	r.must(err)
	for kinds := map[string]int{}; ; {
		page, err := pages.Recv()
		if errors.Is(err, io.EOF) {
			return kinds
		}
		r.must(err)
		for _, f := range page.GetFindings() {
			kinds[f.GetKind()]++
		}
	}
}

// hand is a mover that the test steps through.
type hand struct {
	r      *rig
	tasks  chan []client.Task
	answer chan []error
	stop   func()
}

func (r *rig) newHand() *hand {
	h := &hand{r: r, tasks: make(chan []client.Task, 1), answer: make(chan []error, 1)}
	h.stop = r.move(moverFunc(func(ctx context.Context, tasks []client.Task) []error {
		h.tasks <- tasks
		select {
		case errs := <-h.answer:
			return errs
		case <-ctx.Done():
			return nil
		}
	}), client.MoverOptions{BatchSize: 1})
	return h
}

// take waits for the next task, which must be op.
func (h *hand) take(op client.Op) client.Task {
	h.r.t.Helper()
	testcluster.Eventually(h.r.t, func() error { return unless(len(h.tasks) > 0, "no %s has come", op) })
	task := (<-h.tasks)[0]
	if task.Op != op {
		h.r.t.Fatalf("got %+v, want a %s", task, op)
	}
	return task
}

// do carries out the task in hand, and answers.
func (h *hand) do(task client.Task) {
	h.answer <- h.r.store.Move(h.r.t.Context(), []client.Task{task})
}
