package router_test

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"sync/atomic"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/status"

	"github.com/placer/placer/internal/directory"
	"github.com/placer/placer/internal/directory/router"
	"github.com/placer/placer/internal/node"
	"github.com/placer/placer/internal/rpc/peerpb"
	"github.com/placer/placer/internal/test/await"
	"github.com/placer/placer/internal/test/testcluster"
	"github.com/placer/placer/placement"
)

// applyFunc is how a fake home answers Apply.
type applyFunc func(context.Context, *peerpb.ApplyRequest) error

// fakeHome listens at the address that a real node advertises. So gossip takes the node
// for alive, while the test decides what happens to the calls that are sent to it.
type fakeHome struct {
	peerpb.UnimplementedPeerServer
	grpc_health_v1.UnimplementedHealthServer
	server *grpc.Server
	apply  atomic.Pointer[applyFunc]
	calls  atomic.Int32
}

func (f *fakeHome) Apply(ctx context.Context, request *peerpb.ApplyRequest) (*peerpb.ApplyResponse, error) {
	f.calls.Add(1)
	return nil, (*f.apply.Load())(ctx, request)
}

// Check never answers. It is asked only about a slow call, so a fake home whose Apply blocks is hung.
func (f *fakeHome) Check(ctx context.Context, _ *grpc_health_v1.HealthCheckRequest) (*grpc_health_v1.HealthCheckResponse, error) {
	<-ctx.Done()
	return nil, status.FromContextError(ctx.Err()).Err()
}

func (f *fakeHome) answer(apply applyFunc) {
	f.apply.Store(&apply)
	f.calls.Store(0)
}

func (f *fakeHome) failWith(err error) {
	f.answer(func(context.Context, *peerpb.ApplyRequest) error { return err })
}

var (
	errConnectionLost = status.Error(codes.Unavailable, "connection reset")
	errRefused        = status.Error(codes.FailedPrecondition, "ask another")
)

// rig is the router of a real node, in a cluster whose other node is a fake home.
type rig struct {
	*router.Router
	t    *testing.T
	home *directory.Home
	fake *fakeHome
	keys int
}

func newRig(t *testing.T) *rig {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	fake := &fakeHome{server: grpc.NewServer()}
	fake.failWith(errRefused)
	peerpb.RegisterPeerServer(fake.server, fake)
	grpc_health_v1.RegisterHealthServer(fake.server, fake)
	go func() { _ = fake.server.Serve(listener) }() // it ends with the test
	t.Cleanup(fake.server.Stop)

	cluster := testcluster.Start(t, 1, node.Config{})
	cluster.Join(node.Config{Advertise: listener.Addr().String()})
	first := cluster.Nodes[0]
	r := &rig{Router: first.Backend().Router, t: t, home: first.Backend().Home, fake: fake}
	await.Until(t, func() error {
		if !slices.ContainsFunc(r.All(), r.isRemote) {
			return errors.New("the second node is no home yet")
		}
		return nil
	})
	return r
}

func (r *rig) isRemote(p placement.Partition) bool { return r.HomeOf(p) != r.home.Self }

// newItems returns 100 keys that have not been used yet. Half of them have the fake home.
func (r *rig) newItems() (items []directory.Item) {
	topology := r.home.Registry.View().Topology
	for ; len(items) < 100; r.keys++ {
		key, err := placement.ParseKey(fmt.Sprint("key", r.keys))
		if err != nil {
			r.t.Fatal(err)
		}
		if p, _ := topology.Partition(topology.Fingerprint("test", key)); r.isRemote(p) == (len(items)%2 == 0) {
			items = append(items, directory.Item{Key: key, Size: 1})
		}
	}
	return items
}

func (r *rig) try(ctx context.Context, verb directory.Verb, items []directory.Item) ([]directory.Result, error) {
	results, _, err := r.Apply(ctx, &directory.Request{Verb: verb, Namespace: "test", Items: items, NoDrop: true})
	return results, err
}

// expect applies a verb through the router, and checks that every key has one status.
func (r *rig) expect(verb directory.Verb, items []directory.Item, want directory.Status) {
	r.t.Helper()
	results, err := r.try(r.t.Context(), verb, items)
	if err != nil || len(results) != len(items) || slices.ContainsFunc(results, func(r directory.Result) bool { return r.Status != want }) {
		r.t.Fatalf("verb %d: want status %d for all, got %v, %v", verb, want, results, err)
	}
}

func (r *rig) token() uint64 { return r.home.Registry.View().FencingToken }
