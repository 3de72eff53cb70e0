package client

import (
	"context"
	"slices"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/status"

	"github.com/placer/placer/internal/rpc"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

const (
	// slowAttempt is how long an answer may take before the client asks whether its node is sick.
	slowAttempt = 300 * time.Millisecond
	checkPause  = time.Second
)

// failover is a gRPC connection to whichever of several nodes answers.
type failover struct {
	nodes   []*node
	timeout time.Duration
	pin     *pin
	// current is the index of the node that the next call tries first.
	current atomic.Int32
	token   fencingToken
}

// safeToRepeat marks a call that is idempotent although its method is not.
type safeToRepeat struct{ grpc.EmptyCallOption }

// Invoke implements [grpc.ClientConnInterface].
func (f *failover) Invoke(ctx context.Context, method string, request, response any, opts ...grpc.CallOption) error {
	marked := slices.ContainsFunc(opts, func(o grpc.CallOption) bool {
		_, is := o.(safeToRepeat)
		return is
	})
	var namespace string
	if named, is := request.(interface{ GetNamespace() string }); is {
		namespace = named.GetNamespace()
	}
	return f.newUnaryCall(ctx, namespace).run(ctx, func(ctx context.Context, n *node) (repeatable bool, err error) {
		err = n.Invoke(ctx, method, request, response, opts...)
		return err == nil || marked || rpc.IsNotApplied(err) || idempotent(method), err
	})
}

// NewStream implements [grpc.ClientConnInterface]. The time-out bounds only the
// opening, and the stream lives as long as ctx.
func (f *failover) NewStream(ctx context.Context, desc *grpc.StreamDesc, method string, opts ...grpc.CallOption) (grpc.ClientStream, error) {
	s := &clientStream{failover: f}
	err := f.newCall(ctx, "").run(ctx, func(opening context.Context, n *node) (repeatable bool, err error) {
		streamCtx, cancel := context.WithCancel(ctx)
		defer context.AfterFunc(opening, cancel)()
		s.node, s.release = n, cancel
		if s.ClientStream, err = n.NewStream(streamCtx, desc, method, opts...); err != nil {
			cancel()
			if opening.Err() != nil {
				err = status.FromContextError(opening.Err()).Err()
			}
		}
		return true, err
	})
	if err != nil {
		return nil, err
	}
	return s, nil
}

// noteFailure translates an error from n. If another node might do better, later calls start after n.
func (f *failover) noteFailure(n *node, err error) *failure {
	failed := failureAt(n.addr, err)
	if failed.worthFailover() {
		f.leave(slices.Index(f.nodes, n))
	}
	return failed
}

// leaveIfSick asks a node that has answered slowly how it is, in the background. If it says
// that it is sick, later calls start after it. A call may also be slow because it is large.
func (f *failover) leaveIfSick(i int) {
	n := f.nodes[i]
	if len(f.nodes) == 1 || !n.checking.CompareAndSwap(false, true) {
		return
	}
	go func() {
		defer time.AfterFunc(checkPause, func() { n.checking.Store(false) })
		ctx, cancel := context.WithTimeout(context.Background(), f.timeout)
		defer cancel()
		if answer, _ := placerv1.NewPlacerServiceClient(n).GetCluster(ctx, new(placerv1.GetClusterRequest)); answer.GetSick() {
			f.leave(i)
		}
	}()
}

// leave has later calls start after a node, unless they have left it already.
func (f *failover) leave(i int) { f.current.CompareAndSwap(int32(i), int32((i+1)%len(f.nodes))) }
