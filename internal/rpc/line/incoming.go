package line

import (
	"context"
	"errors"
	"math"
	"net"
	"strings"
	"sync"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/placer/placer/internal/format/varint"
	"github.com/placer/placer/internal/rpc"
	"github.com/placer/placer/internal/rpc/buffers"
)

// watchAfter is how long a call runs before the server watches for its caller to hang up.
// Watching every call would cost more than serving it.
const watchAfter = 100 * time.Millisecond

// incoming is the server's end of a line.
type incoming struct {
	conn
	counted CountedConn
	server  *Server

	mu sync.Mutex
	// busy is set during a call, and draining once the line is to close after it.
	busy, draining bool
}

// request is a call that is being served.
type request struct {
	method  string
	headers metadata.MD
	// timeout is 0 if the call has no deadline.
	timeout time.Duration
	// unread is the length of the message, until the handler asks for that. broken is set if it did not arrive.
	unread int
	broken error
}

func (l *incoming) hangUp() { _ = l.counted.Close() } // whoever uses the line gets an error

// drain closes the line as soon as it has no call.
func (l *incoming) drain() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.draining = true
	if !l.busy {
		l.hangUp()
	}
}

// setBusy returns an error if the line is draining.
func (l *incoming) setBusy(busy bool) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.busy = busy
	if l.draining {
		return net.ErrClosed
	}
	return nil
}

func (l *incoming) serve(ctx context.Context) {
	// gRPC may still clear the first deadline as it ends the handshake, so a timer stands in for that one.
	first := time.AfterFunc(serverIdle, l.hangUp)
	for l.SetDeadline(time.Now().Add(serverIdle)) == nil {
		r, err := l.readRequest()
		first.Stop()
		l.counted.NoteProgress()
		if err != nil || l.serveCall(ctx, r) != nil {
			return
		}
	}
}

// readRequest reads a request up to its message.
func (l *incoming) readRequest() (r *request, err error) {
	length, err := l.readLength(maxHeader)
	if err != nil {
		return nil, err
	}
	header, err := l.readBody(length)
	if err != nil {
		return nil, err
	}
	in := varint.NewReader(header)
	r = &request{method: string(in.Bytes()), timeout: time.Duration(min(in.Uint64(), math.MaxInt64)), headers: metadata.MD{}}
	for range in.Count() {
		name := strings.ToLower(string(in.Bytes()))
		r.headers[name] = append(r.headers[name], string(in.Bytes()))
	}
	if in.Err() != nil {
		return nil, errMalformed
	}
	r.unread, err = l.readLength(maxRequest)
	return r, err
}

// serveCall returns an error if the line is of no more use.
func (l *incoming) serveCall(ctx context.Context, r *request) error {
	if err := l.setBusy(true); err != nil {
		return err
	}
	answer, err := frameAnswer(l.handle(ctx, r))
	if err == nil {
		err = l.SetDeadline(time.Now().Add(serverIdle))
	}
	if err == nil {
		_, err = l.in.Discard(r.unread) // the caller reads only once it has sent everything
	}
	if err == nil {
		err = l.send(answer)
	}
	return errors.Join(err, r.broken, l.setBusy(false))
}

// handle runs the method's gRPC handler.
func (l *incoming) handle(ctx context.Context, r *request) (any, error) {
	m, known := l.server.methods[r.method]
	if !known {
		return nil, status.Errorf(codes.Unimplemented, "unknown method %.100q", r.method)
	}
	var cancel context.CancelFunc
	if r.timeout == 0 {
		ctx, cancel = context.WithCancel(ctx)
	} else {
		ctx, cancel = context.WithTimeout(ctx, r.timeout)
	}
	defer cancel()
	stopWatching := func() {}
	defer func() { stopWatching() }()
	// The handler asks for its message only once the caller has been let in, so strangers take no memory.
	receive := func(into any) error {
		message, err := l.readBody(r.unread)
		defer buffers.Give(message)
		r.unread, r.broken = 0, err
		if err != nil {
			return status.Errorf(codes.Unavailable, "the request did not arrive whole: %v", err)
		}
		if err := rpc.Decode(message, into); err != nil {
			return status.Errorf(codes.Internal, "the request is malformed: %v", err)
		}
		stopWatching = l.watch(cancel)
		return nil
	}
	return m.handle(m.service, metadata.NewIncomingContext(ctx, r.headers), receive, l.server.intercept)
}

// watch looks after a long call: it sends heartbeats, and cancels the call if the
// caller hangs up. The line must not be used until stop has returned.
func (l *incoming) watch(cancel context.CancelFunc) (stop func()) {
	// Setting a deadline fails only if the line is closed, and then reading fails too.
	_ = l.SetReadDeadline(time.Time{})
	var watching sync.WaitGroup
	watching.Add(1)
	timer := time.AfterFunc(watchAfter, func() {
		defer watching.Done()
		ended := make(chan struct{})
		watching.Go(func() { l.sendHeartbeats(ended) })
		_, _ = l.in.Peek(1) // a caller sends nothing during a call, so whatever happens ends it
		cancel()
		close(ended)
	})
	return func() {
		if !timer.Stop() {
			_ = l.SetReadDeadline(time.Unix(1, 0)) // this interrupts the Peek
			watching.Wait()
		}
	}
}

func (l *incoming) sendHeartbeats(ended <-chan struct{}) {
	ticker := time.NewTicker(l.server.heartbeatInterval)
	defer ticker.Stop()
	for {
		select {
		case <-ended:
			return
		case <-ticker.C:
		}
		_ = l.SetWriteDeadline(time.Now().Add(serverIdle)) // if the line is closed, the write says so
		if _, err := l.Write(heartbeat[:]); err != nil {
			l.hangUp()
			return
		}
	}
}

func frameAnswer(response any, err error) ([]byte, error) {
	if err == nil {
		message := response.(proto.Message)
		f, marshalErr := appendFrame(buffers.Take(lengthBytes + 1 + proto.Size(message))[:0], []byte{answerMessage}, message)
		if marshalErr == nil {
			return f, nil
		}
		err = status.Errorf(codes.Internal, "the answer cannot be encoded: %v", marshalErr)
	}
	s, known := status.FromError(err)
	if !known {
		s = status.FromContextError(err)
	}
	encodable := s.Proto()
	encodable.Message = strings.ToValidUTF8(encodable.GetMessage(), "\uFFFD")
	return appendFrame(nil, []byte{answerStatus}, encodable)
}
