package line

import (
	"context"
	"errors"
	"math"
	"net"
	"os"
	"strings"
	"sync"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/placer/placer/internal/format/varint"
	"github.com/placer/placer/internal/rpc/buffers"
)

// A call that lasts from one look to the next is watched for its caller's hanging up.
// Watching every call would cost more than the rest of it.
const lookInterval = 100 * time.Millisecond

var errNoHeaders = errors.New("an answer on a line has no headers")

// incoming is the server's end of a line.
type incoming struct {
	conn
	seat   Seat
	server *Server

	mu sync.Mutex
	// call is nil between calls.
	call      *call
	finishing bool
	// looking is set while the timer of look runs.
	looking bool
}

// call is a request that is being served.
type call struct {
	name   string
	load   load
	cancel context.CancelFunc
	// parcels is set once they are read. A failure to do so is broken.
	parcels [][]byte
	broken  error

	// incoming.mu guards these. watched is closed when the watching ends.
	received, seen bool
	watched        chan struct{}
}

func (l *incoming) hangUp() { _ = l.seat.Close() } // whoever uses it hears of that

// finish closes the line as soon as it has no call.
func (l *incoming) finish() {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.finishing = true; l.call == nil {
		l.hangUp()
	}
}

func (l *incoming) serve(ctx context.Context) {
	// gRPC may yet clear the first deadline, as it ends the handshake.
	first := time.AfterFunc(serverIdle, l.hangUp)
	for l.SetDeadline(time.Now().Add(serverIdle)) == nil {
		envelope, err := l.receive(requestLimits)
		first.Stop()
		if l.seat.NoteProgress(); err != nil || l.serveCall(ctx, envelope) != nil {
			return
		}
		buffers.Give(envelope)
	}
}

// serveCall returns an error if the line is of no more use.
func (l *incoming) serveCall(ctx context.Context, envelope []byte) (err error) {
	in := varint.NewReader(envelope)
	c, timeout, headers := &call{name: string(in.Bytes())}, in.Uint64(), metadata.MD{}
	for range in.Count() {
		name := strings.ToLower(string(in.Bytes()))
		headers[name] = append(headers[name], string(in.Bytes()))
	}
	if c.load, err = readLoad(&in, requestLimits); err != nil {
		return err
	}
	if ctx = metadata.NewIncomingContext(ctx, headers); timeout == 0 {
		ctx, c.cancel = context.WithCancel(ctx)
	} else {
		ctx, c.cancel = context.WithTimeout(ctx, time.Duration(min(timeout, math.MaxInt64)))
	}
	defer c.cancel()
	if !l.begin(c) {
		return net.ErrClosed
	}
	answer, err := frameAnswer(l.handle(ctx, c))
	l.stopWatching(c)
	if err == nil {
		err = l.SetDeadline(time.Now().Add(serverIdle))
	}
	if err == nil && c.parcels == nil && c.broken == nil {
		_, err = l.in.Discard(c.load.bytes) // the caller reads only once it has sent them
	}
	if err == nil {
		err = l.send(answer)
	}
	for _, parcel := range append(c.parcels, answer.parcels...) {
		buffers.Give(parcel)
	}
	return errors.Join(err, c.broken, l.end())
}

func (l *incoming) handle(ctx context.Context, c *call) (any, error) {
	m, known := l.server.methods[c.name]
	if !known {
		return nil, status.Errorf(codes.Unimplemented, "unknown method %.100q", c.name)
	}
	return m.handle(m.service, ctx, func(into any) error { return l.receiveRequest(c, into) }, l.server.intercept)
}

// receiveRequest is called only once the caller has been let in.
func (l *incoming) receiveRequest(c *call, into any) error {
	bytes := int64(c.load.bytes)
	defer l.server.room.Add(bytes)
	if l.server.room.Add(-bytes) < 0 && bytes > 0 {
		return status.Error(codes.Unimplemented, "lines have no room for more parcels")
	}
	if c.parcels, c.broken = l.receiveParcels(c.load); c.broken != nil {
		return status.Errorf(codes.Unavailable, "the request did not arrive whole: %v", c.broken)
	}
	if err := c.load.decode(into, c.parcels); err != nil {
		return status.Errorf(codes.Internal, "the request is malformed: %v", err)
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	c.received = true
	return nil
}

func frameAnswer(response any, err error) (frame, error) {
	if err == nil {
		f, marshalErr := newFrame(appendText(nil, ""), response.(proto.Message))
		if marshalErr == nil {
			return f, nil
		}
		err = status.Errorf(codes.Internal, "the answer cannot be encoded: %v", marshalErr)
	}
	verdict, known := status.FromError(err)
	if !known {
		verdict = status.FromContextError(err)
	}
	encodable := verdict.Proto()
	encodable.Message = strings.ToValidUTF8(encodable.GetMessage(), "\uFFFD")
	failure, err := proto.Marshal(encodable)
	if err != nil {
		return frame{}, err
	}
	return newFrame(appendText(nil, failure), nil)
}

func (l *incoming) begin(c *call) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.finishing {
		return false
	}
	if l.call = c; !l.looking {
		l.looking = true
		time.AfterFunc(lookInterval, l.look)
	}
	return true
}

func (l *incoming) end() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.call = nil; l.finishing {
		return net.ErrClosed
	}
	return nil
}

func (l *incoming) look() {
	l.mu.Lock()
	defer l.mu.Unlock()
	c := l.call
	if l.looking = c != nil; c == nil {
		return
	}
	time.AfterFunc(lookInterval, l.look)
	if c.seen && c.received && c.watched == nil {
		c.watched = make(chan struct{})
		go l.watch(c)
	}
	c.seen = true
}

// watch tells the caller that the server lives, and ends the call if the caller hangs up.
func (l *incoming) watch(c *call) {
	defer close(c.watched)
	for l.stillServing(c) {
		_, err := l.in.Peek(1)
		if errors.Is(err, os.ErrDeadlineExceeded) && l.stillServing(c) {
			_, err = l.Write(pulse[:])
		} else if err == nil {
			err = errMalformed
		}
		if err != nil {
			c.cancel()
			return
		}
	}
}

// stillServing also gives the line time until the next pulse, unless stopWatching has come first.
func (l *incoming) stillServing(c *call) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if c.received {
		_ = l.SetDeadline(time.Now().Add(l.server.pulse)) // if the line is closed, its next use says so
	}
	return c.received
}

func (l *incoming) stopWatching(c *call) {
	l.mu.Lock()
	watched := c.watched
	c.received = false
	l.mu.Unlock()
	if watched != nil {
		l.interrupt()
		<-watched
	}
}

// interrupt ends a read. If it fails, the line is closed, which does so too.
func (l *incoming) interrupt() { _ = l.SetReadDeadline(time.Unix(1, 0)) }

// WriteStatus is how package admission ends a call whose request is slow to come.
func (l *incoming) WriteStatus(*status.Status) error {
	l.interrupt()
	return nil
}

// Method and the three after it implement grpc.ServerTransportStream.
func (l *incoming) Method() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.call == nil {
		return ""
	}
	return l.call.name
}

func (*incoming) SetHeader(metadata.MD) error  { return errNoHeaders }
func (*incoming) SendHeader(metadata.MD) error { return errNoHeaders }
func (*incoming) SetTrailer(metadata.MD) error { return errNoHeaders }
