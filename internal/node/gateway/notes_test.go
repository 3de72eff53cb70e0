package gateway_test

import (
	"context"
	"sync/atomic"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/node"
	"github.com/placer/placer/internal/node/gateway"
	"github.com/placer/placer/internal/test/testcluster"
)

func TestALateDeleteSparesTheRetryOfAPostThatLeftNoNote(t *testing.T) {
	cluster := testcluster.Start(t, 1, node.Config{Capacity: 64 << 20})
	other := site{T: t, client: cluster.Client()}.with(gateway.Options{})

	var away atomic.Bool
	failure := func() error {
		if away.Load() {
			return status.Error(codes.Internal, "the node is away")
		}
		return nil
	}
	failing, err := client.New(cluster.Addrs(), client.WithDialOptions(
		grpc.WithChainUnaryInterceptor(func(ctx context.Context, method string, in, out any, conn *grpc.ClientConn, call grpc.UnaryInvoker, o ...grpc.CallOption) error {
			if err := failure(); err != nil {
				return err
			}
			return call(ctx, method, in, out, conn, o...)
		})))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = failing.Close() })

	for name, s := range map[string]site{
		"unready":    other.with(gateway.Options{Unready: failure}),
		"unwritable": site{T: t, client: failing}.with(gateway.Options{}),
	} {
		// The retry arrives at the same node and the DELETE at another, and then the other way round.
		for content, to := range map[string]struct{ retry, tidy site }{"a": {s, other}, "b": {other, s}} {
			path := "/restic/" + name + "/data/" + digest(content)
			away.Store(true)
			s.want(503, "POST "+path, content)
			away.Store(false)
			to.retry.want(200, "POST "+path, content)
			to.tidy.want(409, "DELETE "+path, "")
			s.holds(path, content)
			s.want(200, "DELETE "+path, "")
			s.want(404, "GET "+path, "")
		}
	}
}

func testOldNotes(s site) {
	const repo = "/restic/swept/"
	pack, lock := repo+"data/"+digest("a"), repo+"locks/"+digest("a")
	noteOf := func(day int) string {
		return "/objects/restic.swept/notes/posts/" + time.Now().UTC().AddDate(0, 0, day).Format(time.DateOnly) +
			"/" + digest("unfinished POST 0 of data/"+digest("a")+"\n")
	}
	stale := noteOf(-2)
	s.want(201, "PUT "+stale, "left by a client that died")
	s.want(400, "POST "+pack, "cut short")
	s.want(200, "POST "+pack, "a")

	s.want(200, "POST "+lock, "a")
	s.want(200, "DELETE "+lock, "")
	s.want(404, "GET "+stale, "")
	// The fresh note has stayed, and it is the only one that counts.
	s.want(409, "DELETE "+pack, "")
	s.want(200, "DELETE "+pack, "")
}
