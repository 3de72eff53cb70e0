package client

import (
	"context"
	"errors"
	"io"
	"time"

	"github.com/cenkalti/backoff/v5"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

// clientStream gives a stream of [Client.Conn] the client's kinds of error.
type clientStream struct {
	grpc.ClientStream
	failover *failover
	node     *node
	release  context.CancelFunc
}

func (s *clientStream) RecvMsg(m any) error {
	err := s.ClientStream.RecvMsg(m)
	if err == nil {
		return nil
	}
	s.release()
	if errors.Is(err, io.EOF) {
		return err
	}
	return s.failover.noteFailure(s.node, err)
}

// resumableStream is a stream of answers that goes on at another node if its own fails.
type resumableStream[Response any] struct {
	conn *failover
	// what names the stream in errors.
	what string
	// open asks a node for whatever has not arrived yet.
	open func(context.Context, *node) (grpc.ServerStreamingClient[Response], error)
	// isHeartbeat, if set, picks out the responses that only show that the node is alive.
	isHeartbeat func(*Response) bool

	node     *node
	stream   grpc.ServerStreamingClient[Response]
	watchdog *watchdog
}

// next returns the next response, or io.EOF. Each failure after a response starts a new time-out.
func (s *resumableStream[Response]) next(ctx context.Context) (response *Response, err error) {
	if s.stream != nil {
		if response, err = s.receive(); err == nil || errors.Is(err, io.EOF) {
			return response, err
		}
		if failed := s.conn.noteFailure(s.node, err); !failed.transient() {
			return nil, failed
		}
	}
	err = s.conn.newCall(ctx, "").run(ctx, func(_ context.Context, n *node) (repeatable bool, err error) {
		s.close()
		s.node, s.watchdog = n, s.conn.watch(ctx, s.what)
		err = s.watchdog.step(0, func() (err error) {
			s.stream, err = s.open(s.watchdog.ctx, n)
			return err
		})
		if err == nil {
			response, err = s.receive()
		}
		if errors.Is(err, io.EOF) {
			return false, backoff.Permanent(err)
		}
		return true, err
	})
	if err != nil {
		s.close()
	}
	return response, err
}

// receive reads from the present stream only.
func (s *resumableStream[Response]) receive() (response *Response, err error) {
	for {
		err = s.watchdog.step(0, func() (err error) {
			response, err = s.stream.Recv()
			return err
		})
		if err != nil {
			s.close()
			return nil, err
		}
		if s.isHeartbeat == nil || !s.isHeartbeat(response) {
			return response, nil
		}
	}
}

func (s *resumableStream[Response]) close() {
	if s.watchdog != nil {
		s.watchdog.cancel(nil)
	}
}

// watchdog ends a stream on which one step takes longer than the client's
// time-out. Time that the caller spends between steps does not count.
type watchdog struct {
	// ctx is for opening the stream.
	ctx     context.Context
	cancel  context.CancelCauseFunc
	what    string
	timeout time.Duration
}

var errNoProgress = errors.New("no progress")

func (f *failover) watch(ctx context.Context, what string) *watchdog {
	w := &watchdog{what: what, timeout: f.timeout}
	w.ctx, w.cancel = context.WithCancelCause(ctx)
	return w
}

func (w *watchdog) step(extra time.Duration, do func() error) error {
	timer := time.AfterFunc(w.timeout+extra, func() { w.cancel(errNoProgress) })
	defer timer.Stop()
	err := do()
	if err != nil && errors.Is(context.Cause(w.ctx), errNoProgress) {
		return status.Errorf(codes.DeadlineExceeded, "%s made no progress for %s", w.what, w.timeout)
	}
	return err
}
