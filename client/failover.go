package client

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/peer"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/reflect/protoregistry"
	"google.golang.org/protobuf/types/descriptorpb"

	"github.com/placer/placer/internal/wait"
)

const (
	firstPause   = 20 * time.Millisecond
	longestPause = 500 * time.Millisecond
)

type node struct {
	addr string
	conn *grpc.ClientConn
}

// failover is a gRPC connection to whichever of several nodes answers.
type failover struct {
	nodes   []node
	timeout time.Duration
	pin     *pin
	// current is where the next call starts.
	current atomic.Int32
	// fencing token is the cluster's, as far as the client knows, or the one that it wants.
	fencingToken atomic.Uint64
}

// safeToRepeat marks a call that is idempotent although its method is not.
type safeToRepeat struct{ grpc.EmptyCallOption }

func (f *failover) Invoke(ctx context.Context, method string, request, response any, opts ...grpc.CallOption) error {
	marked := slices.ContainsFunc(opts, func(o grpc.CallOption) bool {
		_, is := o.(safeToRepeat)
		return is
	})
	var earlier doubt
	err := f.unary(ctx, func(ctx context.Context, n node) (repeatable bool, err error) {
		var reached peer.Peer // stays empty unless the call was sent
		err = fenced{f, n.conn}.Invoke(ctx, method, request, response, append(slices.Clip(opts), grpc.Peer(&reached))...)
		earlier.note(err)
		return err == nil || reached.Addr == nil || notApplied(err) || marked || idempotent(method), err
	})
	if named, is := request.(interface{ GetNamespace() string }); is {
		err = earlier.settle(ctx, f, named.GetNamespace(), err)
	}
	return err
}

// unary is retry with a limit for each attempt: a node that hangs must leave time to ask another.
func (f *failover) unary(ctx context.Context, attempt func(context.Context, node) (repeatable bool, err error)) error {
	return f.retry(ctx, min(len(f.nodes), 2), attempt)
}

func (f *failover) NewStream(ctx context.Context, desc *grpc.StreamDesc, method string, opts ...grpc.CallOption) (grpc.ClientStream, error) {
	s := &stream{failover: f}
	err := f.retry(ctx, 1, func(opening context.Context, n node) (repeatable bool, err error) {
		// The time-out bounds the opening only; the stream lives as long as ctx.
		streamCtx, cancel := context.WithCancel(ctx)
		defer context.AfterFunc(opening, cancel)()
		s.node, s.release = n, cancel
		if s.ClientStream, err = n.conn.NewStream(streamCtx, desc, method, opts...); err != nil {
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

// retry goes round the nodes until attempt succeeds, fails for good, or time is
// up. An attempt gets one of so many shares of the time.
func (f *failover) retry(ctx context.Context, shares int, attempt func(context.Context, node) (repeatable bool, err error)) error {
	err := f.goRound(ctx, shares, attempt)
	if errors.Is(err, ErrUnavailable) && expired(ctx) {
		return pastDeadline{err}
	}
	return err
}

func (f *failover) goRound(ctx context.Context, shares int, attempt func(context.Context, node) (repeatable bool, err error)) error {
	budget := f.timeout
	if deadline, bounded := ctx.Deadline(); bounded {
		budget = min(budget, time.Until(deadline))
	}
	giveUp := time.Now().Add(budget)
	var failures []*failure
	for pause := firstPause; ; pause = min(2*pause, longestPause) {
		if err := f.findCluster(ctx, min(budget/time.Duration(shares), time.Until(giveUp))); err != nil {
			return err
		}
		worthWaiting := false
		first := int(f.current.Load())
		for step := range f.nodes {
			i := (first + step) % len(f.nodes)
			attemptCtx, cancel := context.WithTimeout(ctx, min(budget/time.Duration(shares), time.Until(giveUp)))
			repeatable, err := attempt(attemptCtx, f.nodes[i])
			cancel()
			if err == nil {
				return nil
			}
			failed := failureAt(f.nodes[i].addr, err)
			if !errors.Is(failed, ErrUnavailable) || failed.incomplete { // every node would say the same
				return failed
			}
			f.passOver(f.nodes[i])
			if !repeatable {
				failed.message += "; the call may or may not have been applied, so it was not repeated"
				return failed
			}
			if failures == nil {
				failures = make([]*failure, len(f.nodes))
			}
			// Running out of time says less than what this node said before.
			if failures[i] == nil || failed.code != codes.DeadlineExceeded {
				failures[i] = failed
			}
			worthWaiting = worthWaiting || failed.transient()
			if time.Until(giveUp) <= 0 {
				// Passing over the rest too would start the next call at this node again.
				return summarize(ctx, failures)
			}
		}
		if left := time.Until(giveUp); !worthWaiting || !wait.Sleep(ctx, min(pause, left)) || left <= pause {
			return summarize(ctx, failures)
		}
	}
}

// passOver makes later calls start after n.
func (f *failover) passOver(n node) {
	i := slices.Index(f.nodes, n)
	f.current.CompareAndSwap(int32(i), int32((i+1)%len(f.nodes)))
}

func (f *failure) transient() bool {
	return f.code == codes.Unavailable || f.code == codes.DeadlineExceeded
}

func summarize(ctx context.Context, failures []*failure) error {
	if errors.Is(ctx.Err(), context.Canceled) {
		return ctx.Err()
	}
	failures = slices.DeleteFunc(failures, func(f *failure) bool { return f == nil })
	var messages []string
	for _, f := range failures {
		messages = append(messages, f.message)
	}
	return &failure{code: failures[0].code, message: fmt.Sprintf("%v: %s", ErrUnavailable, strings.Join(messages, "; "))}
}

// expired does not wait for ctx's timer, since gRPC does not.
func expired(ctx context.Context) bool {
	deadline, bounded := ctx.Deadline()
	return bounded && !time.Now().Before(deadline)
}

// idempotent reads a method's idempotency_level, so the .proto file is the one
// place that says which calls are safe to repeat.
func idempotent(method string) bool {
	name := strings.ReplaceAll(strings.TrimPrefix(method, "/"), "/", ".")
	descriptor, err := protoregistry.GlobalFiles.FindDescriptorByName(protoreflect.FullName(name))
	if err != nil {
		return false
	}
	options, _ := descriptor.Options().(*descriptorpb.MethodOptions)
	return options.GetIdempotencyLevel() != descriptorpb.MethodOptions_IDEMPOTENCY_UNKNOWN
}

// stream gives a gRPC stream the client's kinds of error.
type stream struct {
	grpc.ClientStream
	failover *failover
	node     node
	release  context.CancelFunc
}

func (s *stream) RecvMsg(m any) error {
	err := s.ClientStream.RecvMsg(m)
	if err == nil {
		return nil
	}
	s.release()
	if errors.Is(err, io.EOF) {
		return err
	}
	failed := failureAt(s.node.addr, err)
	if errors.Is(failed, ErrUnavailable) {
		s.failover.passOver(s.node)
	}
	return detailed{failed, status.Convert(err)}
}
