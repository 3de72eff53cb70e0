//go:build unix

package line

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"strings"
	"sync"
	"testing"
	"time"

	"google.golang.org/genproto/googleapis/rpc/errdetails"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/peer"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/placer/placer/internal/test/await"
	v1 "github.com/placer/placer/proto/placer/v1"
)

func plainAndTLS(t *testing.T, test func(t *testing.T, tls bool)) {
	for _, tls := range []bool{false, true} {
		t.Run(fmt.Sprint("TLS ", tls), func(t *testing.T) { test(t, tls) })
	}
}

func TestACallKeepsItsHeadersDeadlineAndError(t *testing.T) {
	plainAndTLS(t, func(t *testing.T, tls bool) {
		r := start(t, setup{tls: tls})
		want := must(status.New(codes.Aborted, "not now 猫").WithDetails(&errdetails.ErrorInfo{Reason: "WHY"}))
		r.stat = func(ctx context.Context) error {
			headers, _ := metadata.FromIncomingContext(ctx)
			deadline, _ := ctx.Deadline()
			caller, _ := peer.FromContext(ctx)
			if fmt.Sprint(headers["authorization"], headers["twice"]) != "[secret] [a b]" || time.Until(deadline).Round(time.Hour) != 5*time.Hour || (caller.AuthInfo.AuthType() == "tls") != tls {
				t.Errorf("the handler sees %v, %v and %v", headers, deadline, caller)
			}
			return want.Err()
		}
		r.warm()
		ctx, cancel := context.WithTimeout(metadata.AppendToOutgoingContext(t.Context(), "Twice", "a", "twice", "b"), 5*time.Hour)
		defer cancel()
		for range 2 { // an error leaves the line in use
			if err := r.onLine(ctx); !proto.Equal(status.Convert(err).Proto(), want.Proto()) {
				t.Errorf("got %v", err)
			}
		}
		var reached peer.Peer
		if must(r.client.StatObject(ctx, new(v1.StatObjectRequest), grpc.Peer(&reached))); reached.Addr.String() != r.addr || (reached.AuthInfo.AuthType() == "tls") != tls {
			t.Errorf("the answer came from %v", reached)
		}
	})
}

func TestMessagesArriveWholeWhileBuffersAreReused(t *testing.T) {
	plainAndTLS(t, func(t *testing.T, tls bool) {
		r := start(t, setup{tls: tls, most: mostLines})
		r.warm()
		before := r.onLines.Load()
		var callers sync.WaitGroup
		for caller := range 4 {
			callers.Go(func() {
				for round := range 30 {
					keys := []string{"", fmt.Sprint(caller), fmt.Sprintf("%02d%02d", caller, round), strings.Repeat(fmt.Sprint(round%10), 64+caller)}
					got := must(r.client.GetObjects(t.Context(), &v1.GetObjectsRequest{Keys: keys})).GetResults()
					put := new(v1.PutObjectsRequest)
					for i, key := range keys {
						put.Blobs = append(put.Blobs, &v1.Blob{Key: key, Data: got[i].GetData()})
					}
					for i, result := range must(r.client.PutObjects(t.Context(), put)).GetResults() {
						want := bytes.Repeat([]byte(keys[i]), 1000)
						if result.GetInfo().GetKey() != keys[i] || !bytes.Equal(result.GetInfo().GetSha256(), want) || !bytes.Equal(put.Blobs[i].GetData(), want) {
							t.Errorf("the bytes of %q have changed", keys[i])
						}
					}
				}
			})
		}
		if callers.Wait(); r.onLines.Load() == before {
			t.Error("no call used a line")
		}
	})
}

func TestWhatALineCannotDoGoesByGRPC(t *testing.T) {
	r := start(t, setup{})
	r.warm()
	before := r.onLines.Load()
	must(r.client.StatObject(metadata.AppendToOutgoingContext(t.Context(), "long", strings.Repeat("n", maxHeader)), new(v1.StatObjectRequest)))
	must(r.client.StatObject(t.Context(), new(v1.StatObjectRequest), grpc.Header(new(metadata.MD))))
	must(r.client.StatObject(t.Context(), new(v1.StatObjectRequest), grpc.MaxCallRecvMsgSize(100)))
	if _, err := r.client.StatObject(t.Context(), &v1.StatObjectRequest{Namespace: "\xff"}); status.Code(err) != codes.Internal {
		t.Errorf("a request that cannot be encoded: %v", err)
	}
	if _, err := r.client.PutObjects(t.Context(), &v1.PutObjectsRequest{Blobs: []*v1.Blob{{Data: make([]byte, maxRequest+1)}}}); status.Code(err) != codes.ResourceExhausted {
		t.Errorf("a request over gRPC's own limit: %v", err)
	}
	if n := r.onLines.Load() - before; n > 0 {
		t.Errorf("%d of them used a line", n)
	}
}

func (r *rig) awaitRefusal() {
	await.Until(r.t, func() error {
		for range missesPerLine {
			r.ping()
		}
		r.pool.mu.Lock()
		defer r.pool.mu.Unlock()
		if time.Until(r.pool.since) < refusedPause/2 {
			return errors.New("the pool is still trying")
		}
		return nil
	})
	if r.onLines.Load() > 0 {
		r.t.Error("a call used a line")
	}
}

func TestAServerWithoutLinesIsLeftAlone(t *testing.T) {
	plainAndTLS(t, func(t *testing.T, tls bool) { start(t, setup{tls: tls, noLines: true}).awaitRefusal() })
}

func TestAServerKeepsOnlySoManyLines(t *testing.T) {
	r := start(t, setup{most: 2})
	r.dial()
	r.dial()
	r.awaitRefusal()
}

func TestGivingUpEndsTheCallOnBothSides(t *testing.T) {
	plainAndTLS(t, func(t *testing.T, tls bool) {
		r := start(t, setup{tls: tls})
		ctx, cancel := context.WithCancel(t.Context())
		ended := make(chan struct{})
		r.stat = func(ctx context.Context) error {
			cancel()
			<-ctx.Done()
			close(ended)
			return nil
		}
		r.warm()
		if err := r.onLine(ctx); status.Code(err) != codes.Canceled {
			t.Errorf("got %v", err)
		}
		<-ended
		r.ping()
	})
}

func TestALongCallHasAHeartbeatAndLeavesTheLineInUse(t *testing.T) {
	r := start(t, setup{silence: 200 * time.Millisecond})
	answer := make(chan struct{})
	r.stat = func(context.Context) error {
		<-answer
		return nil
	}
	c := r.dial()
	for range 2 {
		if err := c.send(must(r.pool.frameRequest(t.Context(), v1.ObjectService_StatObject_FullMethodName, &v1.StatObjectRequest{Key: "slow"}))); err != nil {
			t.Fatal(err)
		}
		for range 3 {
			if frame := c.next(); len(frame) > 0 {
				t.Fatalf("got %q for a heartbeat", frame)
			}
		}
		answer <- struct{}{}
		var frame []byte
		for len(frame) == 0 {
			frame = c.next()
		}
		if !bytes.Contains(frame, []byte("slow")) {
			t.Fatalf("got %q for an answer", frame)
		}
	}
}

func TestASilentServerIsGivenUp(t *testing.T) {
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	t.Cleanup(func() { _ = listener.Close() })
	pool := NewPool(listener.Addr().String(), Config{Takes: func(any) bool { return true }})
	defer pool.Close()
	pool.silence = 10 * time.Millisecond
	for range 2 {
		go func() {
			c := newConn(must(listener.Accept()))
			_, _ = c.sayHello(), c.awaitHello()
			_, _ = io.Copy(io.Discard, c)
			_ = c.Close()
		}()
		pool.add()
	}
	err := pool.intercept(t.Context(), "/any", new(v1.StatObjectRequest), new(v1.StatObjectResponse), nil, nil)
	if status.Code(err) != codes.Unavailable || pool.open > 0 {
		t.Errorf("got %v, and %d lines are left", err, pool.open)
	}
}

func TestStoppingAnswersTheCallInFlight(t *testing.T) {
	plainAndTLS(t, func(t *testing.T, tls bool) {
		r := start(t, setup{tls: tls, most: mostLines})
		var stopping sync.WaitGroup
		r.stat = func(context.Context) error {
			r.server.GracefulStop() // which must not wait for a line
			r.lines.stop((*incoming).drain)
			stopping.Go(r.lines.GracefulStop)
			return nil
		}
		r.warm()
		if err := r.onLine(t.Context()); err != nil {
			t.Error(err)
		}
		stopping.Wait()
		await.Until(t, func() error {
			if l := r.pool.take(); l != nil {
				r.pool.release(l, true)
				return errors.New("a closed line is handed out")
			}
			return nil
		})
	})
}

// A handler that refuses a caller does not ask for the request.
func TestAnUnreadMessageIsSkipped(t *testing.T) {
	r := start(t, setup{})
	c := r.dial()
	request := &v1.PutObjectsRequest{Blobs: []*v1.Blob{{Key: "k", Data: make([]byte, 1<<20)}}}
	for _, call := range []struct{ method, failure string }{{"/no/such", "unknown method"}, {v1.ObjectService_PutObjects_FullMethodName, ""}} {
		if err := c.send(must(r.pool.frameRequest(t.Context(), call.method, request))); err != nil {
			t.Fatal(err)
		}
		if got := c.next(); !bytes.Contains(got, []byte(call.failure)) || (got[0] == answerMessage) != (call.failure == "") {
			t.Errorf("%s gave %.80q", call.method, got)
		}
	}
}

// FuzzRequests sends any bytes. The server must answer or hang up.
func FuzzRequests(f *testing.F) {
	pool := NewPool("", Config{Credentials: token{}})
	whole := must(pool.frameRequest(f.Context(), v1.ObjectService_PutObjects_FullMethodName, &v1.PutObjectsRequest{Blobs: []*v1.Blob{{Key: "k", Data: []byte("abc")}}}))
	for n := range len(whole) + 1 {
		f.Add(whole[:n])
	}
	server := NewServer(1)
	v1.RegisterObjectServiceServer(server, &rig{stat: func(context.Context) error { return nil }})
	f.Fuzz(func(t *testing.T, frame []byte) {
		var out bytes.Buffer
		in := bytes.NewReader(frame)
		socket := script{in: in, out: &out}
		l := &incoming{conn: newConn(socket), counted: uncounted{socket}, server: server}
		server.add(l)
		server.serve(l, new(peer.Peer))
		if echoed := bytes.HasSuffix(out.Bytes(), []byte("abc")); !echoed && bytes.Equal(frame, whole) || len(server.lines) > 0 {
			t.Errorf("the answer is %q, and %d lines are left", &out, len(server.lines))
		}
	})
}

// script is a connection whose other end has said all that it will.
type script struct {
	net.Conn
	in  io.Reader
	out io.Writer
}

func (s script) Read(p []byte) (int, error)     { return s.in.Read(p) }
func (s script) Write(p []byte) (int, error)    { return s.out.Write(p) }
func (script) Close() error                     { return nil }
func (script) SetDeadline(time.Time) error      { return nil }
func (script) SetWriteDeadline(time.Time) error { return nil }
func (script) SetReadDeadline(time.Time) error  { return nil }
