package router_test

import (
	"context"
	"testing"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	"github.com/placer/placer/internal/directory"
	"github.com/placer/placer/internal/directory/router"
	"github.com/placer/placer/internal/rpc/fencing"
	"github.com/placer/placer/internal/rpc/peerpb"
	"github.com/placer/placer/internal/test/await"
)

func TestAWriteThatReachesItsHomeLateCannotUndoADelete(t *testing.T) {
	r := newRig(t)
	kept := make(chan *peerpb.ApplyRequest, 1)
	r.fake.answer(func(_ context.Context, request *peerpb.ApplyRequest) error {
		kept <- request
		return errConnectionLost
	})
	items := r.newItems()
	r.expect(directory.Place, items, directory.Placed)
	// A delete fails over once its home takes no connections, since nothing is sent then.
	r.fake.server.Stop()
	await.Until(t, func() error {
		_, err := r.try(t.Context(), directory.Delete, items)
		return err
	})

	// Any node serves any partition, so the first will do for the one that woke.
	late, err := (&router.Service{Home: r.home}).Apply(t.Context(), <-kept)
	if err != nil || len(late.GetStatuses()) == 0 || directory.Status(late.GetStatuses()[0]) != directory.StaleToken {
		t.Errorf("the late write gave %v, %v", late, err)
	}
	r.expect(directory.Locate, items, directory.Missing)
}

func TestTheTokenRisesOnlyForAWriteThatMayStillAct(t *testing.T) {
	r := newRig(t)
	for name, c := range map[string]struct {
		verb    directory.Verb
		failure error
		want    directory.Status
		rise    uint64
	}{
		"an unanswered write": {directory.Place, errConnectionLost, directory.Placed, 1},
		"a refused write":     {directory.Place, errRefused, directory.Placed, 0},
		"an unanswered read":  {directory.Locate, errConnectionLost, directory.Missing, 0},
	} {
		before := r.token()
		r.fake.failWith(c.failure)
		r.expect(c.verb, r.newItems(), c.want)
		if rise := r.token() - before; rise != c.rise {
			t.Errorf("%s raised the token by %d", name, rise)
		}
	}
}

func TestAWriteWhoseTokenGoesStaleOnTheWayIsSentAgain(t *testing.T) {
	r := newRig(t)
	r.fake.answer(func(ctx context.Context, _ *peerpb.ApplyRequest) error {
		if err := r.home.Registry.RaiseFencingToken(ctx, 5); err != nil {
			return err
		}
		return errRefused
	})
	r.expect(directory.Place, r.newItems(), directory.Placed)
	if calls := r.fake.calls.Load(); calls != 2 {
		t.Errorf("the write was sent %d times", calls)
	}
}

func TestACallersTokenRaisesTheClustersOrIsRefused(t *testing.T) {
	r := newRig(t)
	place := func(token uint64, items []directory.Item) error {
		sent, _ := metadata.FromOutgoingContext(fencing.WithToken(t.Context(), token))
		_, err := r.try(metadata.NewIncomingContext(t.Context(), sent), directory.Place, items)
		return err
	}
	if err := place(7, r.newItems()); err != nil || r.token() != 7 {
		t.Fatalf("a higher token gave %v, and the cluster's is %d", err, r.token())
	}
	refused := r.newItems()
	if current, stale := fencing.Current(place(6, refused)); !stale || current != 7 {
		t.Errorf("a lower token: stale %t, current %d", stale, current)
	}
	if err := place(1<<40, refused); status.Code(err) != codes.InvalidArgument || r.token() != 7 {
		t.Errorf("a token that is far too high gave %v, and the cluster's is %d", err, r.token())
	}
	r.expect(directory.Locate, refused, directory.Missing)
}
