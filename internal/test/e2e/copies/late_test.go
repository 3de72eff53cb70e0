//go:build unix && long

package copies

import (
	"context"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/test/teststore"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

// stall takes n tasks and loses its connection, as a mover does that is frozen for long.
func (r *rig) stall(n int, ordered bool) (tasks []*placerv1.Task) {
	ctx, cancel := context.WithCancel(r.t.Context())
	defer cancel()
	for len(tasks) < n { // a stream holds one batch, so each takes its own
		stream, err := placerv1.NewRebalanceServiceClient(r.client.Conn()).Move(ctx)
		r.Check(err)
		r.Check(stream.Send(&placerv1.MoveRequest{Ordered: ordered}))
		batch, err := stream.Recv()
		r.Check(err)
		tasks = append(tasks, batch.GetTasks()...)
	}
	return tasks
}

func (r *rig) delete(keys []string) { r.PipeJSON(strings.Join(keys, "\n"), "delete -f -").Want(0) }

func TestALateDropIsHarmless(t *testing.T) {
	r, keys := newRig(t, 3), numbered(0, 20)
	r.write(keys)
	r.delete(keys)
	late := r.stall(len(keys), false)
	r.settle(0)
	r.write(keys)
	r.settle(0)
	for _, drop := range late {
		r.Check(os.RemoveAll(r.files.Path(drop.GetNode(), drop.GetKey())))
	}
	r.wantCopies(keys, 1)
}

func (r *rig) reserveOne(key string) error {
	_, err := r.client.Reserve(r.t.Context(), namespace, []client.Object{{Key: key, Size: uint64(len(content(key)))}})
	return err
}

func TestAKeyReturnsOnTheOperatorsWord(t *testing.T) {
	r, keys := newRig(t, 1), numbered(0, 1)
	r.write(keys)
	r.delete(keys)
	r.stall(1, false)
	r.settle(0)
	r.JSON("reserve "+keys[0]+" 1").Want(3, "rebalance release")
	r.JSON("rebalance release").Want(2, "--yes")
	r.JSON("rebalance release --yes").Want(0)
	r.write(keys)
	r.wantCopies(keys, 1)
}

func TestAHeldKeyThatCannotBeRepairedIsABlocker(t *testing.T) {
	r, keys := newRig(t, 2, "--replicas=2"), numbered(0, 1)
	r.write(keys)
	r.delete(keys)
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	stream, err := placerv1.NewRebalanceServiceClient(r.client.Conn()).Move(ctx)
	r.Check(err)
	for batch := new(placerv1.MoveResponse); len(batch.GetTasks()) == 0; {
		r.Check(stream.Send(&placerv1.MoveRequest{Node: "node1"}))
		batch, err = stream.Recv()
		r.Check(err)
	}
	cancel()
	r.settle(0)
	r.write(keys)
	r.JSON("rebalance wait").Want(1, "rebalance release")
	r.JSON("rebalance release --yes").Want(0)
	r.settle(0)
	r.wantCopies(keys, 2)
}

func TestAKeyReturnsAtOnceToAStoreThatGoesByPositions(t *testing.T) {
	r, keys := newRig(t, 1), numbered(0, 1)
	r.write(keys)
	r.delete(keys)
	r.stall(1, true)
	r.settle(0)
	r.write(keys)
	r.wantCopies(keys, 1)
}

// held is a mover that waits with its first batch until it is let go.
type held struct {
	teststore.Files
	began, letGo chan struct{}
}

func (h *held) Move(ctx context.Context, tasks []client.Task) []error {
	if h.Drops == 0 {
		close(h.began)
		<-h.letGo
	}
	return h.Files.Move(ctx, tasks)
}

func TestAKeyReturnsAfterItsMoverHasReconnected(t *testing.T) {
	r, keys := newRig(t, 1), numbered(0, 1)
	r.write(keys)
	r.delete(keys)
	h, ended := &held{teststore.Files{Root: r.files.Root}, make(chan struct{}), make(chan struct{})}, make(chan error)
	go func() { ended <- r.client.RunMover(t.Context(), h, client.MoverOptions{}) }()
	t.Cleanup(func() { <-ended })
	<-h.began
	r.Nodes[0].Kill()
	r.start(r.Nodes[0])
	close(h.letGo)
	r.JSON("rebalance wait").Want(0)
	if err := r.reserveOne(keys[0]); err == nil {
		t.Fatal("the key returned while a request of the first attempt could be on its way")
	}
	r.JSON("config set pending-ttl 1s").Want(0)
	r.Nodes[0].Await(func() error { return r.reserveOne(keys[0]) })
}

func TestNoDropIsForgottenBeforeTheFirstMover(t *testing.T) {
	r, keys := newRig(t, 1), numbered(0, 12_000)
	r.write(keys)
	r.delete(keys)
	r.settle(0)
	if left := r.list("node1"); left != "" {
		t.Errorf("%d deleted objects are still on the disk", strings.Count(left, "\n"))
	}
}

func TestDropsAreForgottenOnTheOperatorsWord(t *testing.T) {
	r, keys := newRig(t, 1), numbered(0, 100)
	r.write(keys)
	r.delete(keys[:50])
	r.JSON("config set keep-drops false").Want(0)
	r.delete(keys[50:])
	r.Nodes[0].Await(func() error {
		if left := r.JSON("status").Want(0).Stdout; !strings.Contains(left, `"drops":0`) {
			return fmt.Errorf("drops are left: %s", left)
		}
		return nil
	})
	if r.settle(0); slices.ContainsFunc(keys, func(key string) bool { return r.nodesWith(key) == nil }) {
		t.Error("bytes were dropped")
	}
}
