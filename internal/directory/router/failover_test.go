package router_test

import (
	"context"
	"strings"
	"testing"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/placer/placer/internal/directory"
	"github.com/placer/placer/internal/rpc"
	"github.com/placer/placer/internal/rpc/peerpb"
)

func TestAWriteAndAReadFailOver(t *testing.T) {
	r := newRig(t)
	for _, failure := range []error{errConnectionLost, errRefused} {
		r.fake.failWith(failure)
		items := r.newItems()
		r.expect(directory.Place, items, directory.Placed)
		r.expect(directory.Locate, items, directory.Stored)
		if calls := r.fake.calls.Load(); calls != 2 {
			t.Errorf("after %v, the home was asked %d times for two requests", failure, calls)
		}
	}
}

func TestAnErrorThatAnyHomeWouldGiveEndsTheCall(t *testing.T) {
	r := newRig(t)
	r.fake.failWith(rpc.Invalid("no such thing"))
	if _, err := r.try(t.Context(), directory.Locate, r.newItems()); status.Code(err) != codes.InvalidArgument {
		t.Errorf("got %v", err)
	}
}

func TestADeleteFailsOverOnlyIfItWasNotApplied(t *testing.T) {
	r := newRig(t)
	remote := r.newItems()[:1]
	r.expect(directory.Place, remote, directory.Placed)

	r.fake.failWith(errConnectionLost)
	if _, err := r.try(t.Context(), directory.Delete, remote); status.Code(err) != codes.Unavailable || !strings.Contains(err.Error(), "node2") {
		t.Errorf("a delete that may have been applied gave %v", err)
	}
	r.expect(directory.Locate, remote, directory.Stored)

	r.fake.failWith(rpc.NotApplied(errConnectionLost))
	r.expect(directory.Delete, remote, directory.Deleted)
}

func TestAHungHomeIsGivenUpAndThenAvoided(t *testing.T) {
	r := newRig(t)
	r.fake.answer(func(ctx context.Context, _ *peerpb.ApplyRequest) error {
		<-ctx.Done()
		return ctx.Err()
	})
	items, before := r.newItems(), r.token()
	r.expect(directory.Place, items, directory.Placed)
	r.expect(directory.Locate, items, directory.Stored)
	if calls := r.fake.calls.Load(); calls != 1 {
		t.Errorf("the hung home was asked %d times", calls)
	}
	if r.token() <= before {
		t.Error("the hung home's write was not fenced off")
	}
}

func TestOnlyANodeThatServesTheClusterCountsAsAnswering(t *testing.T) {
	r := newRig(t)
	if got := r.Answering(t.Context(), r.home.Registry.View().Members); len(got) != 1 || !got[r.home.Self] {
		t.Errorf("got %v", got)
	}
}
