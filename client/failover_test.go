//go:build unix

package client_test

import (
	"context"
	"errors"
	"log/slog"
	"path"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/node"
	"github.com/placer/placer/internal/node/local"
	"github.com/placer/placer/internal/test/testcluster"
	"github.com/placer/placer/internal/test/testproc"
)

// wire sits between a client and real nodes. It notes each attempt, and may spoil it.
type wire struct {
	// spoil, if set, stands in for attempt n, from 0. send makes the real call.
	spoil func(ctx context.Context, n int, addr string, send func() error) error

	mu       sync.Mutex
	attempts []string // as "Method address"
}

func (w *wire) dial(t *testing.T, timeout time.Duration, addrs ...string) *client.Client {
	t.Helper()
	intercept := func(ctx context.Context, method string, in, out any, conn *grpc.ClientConn, invoke grpc.UnaryInvoker, opts ...grpc.CallOption) error {
		if path.Base(method) == "GetCluster" { // it comes before any attempt
			return invoke(ctx, method, in, out, conn, opts...)
		}
		addr := strings.TrimPrefix(conn.Target(), "passthrough:///")
		w.mu.Lock()
		n := len(w.attempts)
		w.attempts = append(w.attempts, path.Base(method)+" "+addr)
		w.mu.Unlock()
		send := func() error { return invoke(ctx, method, in, out, conn, opts...) }
		if w.spoil == nil {
			return send()
		}
		return w.spoil(ctx, n, addr, send)
	}
	c, err := client.New(addrs, client.WithTimeout(timeout), client.WithDialOptions(grpc.WithUnaryInterceptor(intercept)))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = c.Close() })
	return c
}

func (w *wire) want(t *testing.T, attempts ...string) {
	t.Helper()
	if !slices.Equal(w.attempts, attempts) {
		t.Errorf("want the attempts %q, got %q", attempts, w.attempts)
	}
}

const patient = 2 * time.Minute

// loseFirstAnswer lets the node apply the first call, and then breaks the connection.
func loseFirstAnswer(_ context.Context, n int, _ string, send func() error) error {
	if err := send(); err != nil || n > 0 {
		return err
	}
	return status.Error(codes.Unavailable, "connection reset")
}

func hang(ctx context.Context) error {
	<-ctx.Done()
	return status.FromContextError(ctx.Err()).Err()
}

var oneObject = []client.Object{{Key: "key", Size: 1}}

func TestCallsMoveOnFromADeadNodeAndStayThere(t *testing.T) {
	t.Parallel()
	dead, live := testproc.FreeAddr(t), testcluster.Start(t, 1, node.Config{}).Addrs()[0]
	var w wire
	c := w.dial(t, patient, dead, live)
	// Even a delete, since it was never sent.
	if got, err := c.Delete(t.Context(), "", []string{"key"}, client.DeleteOptions{}); err != nil || got[0].Status != client.Missing {
		t.Fatalf("got %v, %v", got, err)
	}
	if _, err := c.Place(t.Context(), "", oneObject); err != nil {
		t.Fatal(err)
	}
	w.want(t, "Delete "+dead, "Delete "+live, "Place "+live)
}

func TestALostAnswerIsAskedForAgainOnlyIfThatIsSafe(t *testing.T) {
	t.Parallel()
	addrs := testcluster.Start(t, 2, node.Config{}).Addrs()

	w := &wire{spoil: loseFirstAnswer}
	if got, err := w.dial(t, patient, addrs...).Reserve(t.Context(), "", oneObject); err != nil || got[0].Status != client.Pending {
		t.Errorf("a repeated reserve must hear of its own write, got %v, %v", got, err)
	}
	w.want(t, "Reserve "+addrs[0], "Reserve "+addrs[1], "Reserve "+addrs[1]) // the last voids the first

	w = &wire{spoil: loseFirstAnswer}
	_, err := w.dial(t, patient, addrs...).Delete(t.Context(), "", []string{"key"}, client.DeleteOptions{})
	if !errors.Is(err, client.ErrUnavailable) || !strings.Contains(err.Error(), "may or may not have been applied") {
		t.Errorf("a delete with a lost answer gave %v", err)
	}
	w.want(t, "Delete "+addrs[0])
}

func TestADeleteMovesOnFromANodeThatVouchesItDidNothing(t *testing.T) {
	t.Parallel()
	live := testcluster.Start(t, 1, node.Config{}).Addrs()[0]
	joining, err := node.Start(t.Context(), node.Config{
		Name: "joining", DataDir: t.TempDir(), Cluster: "default", Etcd: []string{testproc.FreeAddr(t)},
		Listen: local.AnyPort, Gossip: local.AnyPort, HTTP: local.AnyPort, Log: slog.New(slog.DiscardHandler),
	})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = joining.Close() })
	var w wire
	if _, err := w.dial(t, patient, joining.Addr(), live).Delete(t.Context(), "", []string{"key"}, client.DeleteOptions{}); err != nil {
		t.Error(err)
	}
	w.want(t, "Delete "+joining.Addr(), "Delete "+live)
}

func TestRefusedInputIsNotRepeated(t *testing.T) {
	t.Parallel()
	addrs := testcluster.Start(t, 2, node.Config{}).Addrs()
	var w wire
	c := w.dial(t, patient, addrs...)
	for _, key := range []string{"new\nline", "not \xff UTF-8"} {
		_, err := c.Locate(t.Context(), "", []string{"fine", key})
		if !errors.Is(err, client.ErrInvalid) || status.Code(err) != codes.InvalidArgument || !strings.Contains(err.Error(), key[:3]) {
			t.Errorf("the key %q gave %v", key, err)
		}
	}
	if _, err := c.Locate(t.Context(), "no/slash", []string{"fine"}); !errors.Is(err, client.ErrInvalid) {
		t.Errorf("a bad namespace gave %v", err)
	}
	w.want(t, "Locate "+addrs[0]) // the bad keys were not even sent
}

func TestAHungNodeLeavesTimeForAnother(t *testing.T) {
	t.Parallel()
	addrs := testcluster.Start(t, 2, node.Config{}).Addrs()
	const limit = time.Hour
	for name, tc := range map[string]struct{ timeout, deadline time.Duration }{
		"the client's time-out": {limit, 100 * limit},
		"the caller's deadline": {100 * limit, limit},
	} {
		var given time.Duration
		w := &wire{spoil: func(ctx context.Context, n int, _ string, send func() error) error {
			if n > 0 {
				return send()
			}
			deadline, _ := ctx.Deadline()
			given = time.Until(deadline)
			return status.Error(codes.DeadlineExceeded, "as if that time had passed")
		}}
		ctx, cancel := context.WithTimeout(t.Context(), tc.deadline)
		if _, err := w.dial(t, tc.timeout, addrs...).Place(ctx, "", oneObject); err != nil || given > limit/2 {
			t.Errorf("with %s at %s, the first node was given %s, and the call gave %v", name, limit, given, err)
		}
		cancel()
	}
}

func TestTheNextCallAvoidsTheNodeThatUsedUpTheTime(t *testing.T) {
	t.Parallel()
	addrs := testcluster.Start(t, 2, node.Config{}).Addrs()
	short, cancel := context.WithTimeout(t.Context(), time.Second)
	defer cancel()
	w := &wire{spoil: func(_ context.Context, n int, _ string, send func() error) error {
		if n == 0 {
			return hang(short)
		}
		return send()
	}}
	c := w.dial(t, patient, addrs...)
	if _, err := c.Place(short, "", oneObject); !errors.Is(err, client.ErrUnavailable) || !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("want both unavailable and past the deadline, got %v", err)
	}
	if _, err := c.Place(t.Context(), "", oneObject); err != nil {
		t.Error(err)
	}
	w.want(t, "Place "+addrs[0], "Place "+addrs[1])
}

func TestAnOutageNamesEveryAddress(t *testing.T) {
	t.Parallel()
	addrs := []string{testproc.FreeAddr(t), testproc.FreeAddr(t)}
	c := new(wire).dial(t, 2*time.Second, addrs...)
	_, placeErr := c.Place(t.Context(), "", oneObject)
	var listErr error
	for _, listErr = range c.List(t.Context(), "", client.ListOptions{}) {
		continue
	}
	for _, err := range []error{placeErr, listErr} {
		if !errors.Is(err, client.ErrUnavailable) || !strings.Contains(err.Error(), addrs[0]) || !strings.Contains(err.Error(), addrs[1]) {
			t.Errorf("got %v", err)
		}
	}
}

func TestCancellingEndsTheRetries(t *testing.T) {
	t.Parallel()
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	w := &wire{spoil: func(_ context.Context, n int, _ string, send func() error) error {
		if n == 2 {
			defer cancel()
		}
		return send()
	}}
	_, err := w.dial(t, time.Hour, testproc.FreeAddr(t)).Place(ctx, "", oneObject)
	if !errors.Is(err, context.Canceled) || errors.Is(err, client.ErrUnavailable) || len(w.attempts) != 3 {
		t.Errorf("got %v after %d attempts", err, len(w.attempts))
	}
}

func TestNewRefusesWhatCannotWork(t *testing.T) {
	for _, addrs := range [][]string{nil, {"host"}, {"127.0.0.1:0"}, {"127.0.0.1:1", "127.0.0.1:http"}, {"http://127.0.0.1:1"}} {
		if _, err := client.New(addrs); !errors.Is(err, client.ErrInvalid) {
			t.Errorf("%q gave %v", addrs, err)
		}
	}
	if _, err := client.New([]string{"127.0.0.1:1"}, client.WithTimeout(0)); !errors.Is(err, client.ErrInvalid) {
		t.Errorf("a time-out of 0 gave %v", err)
	}
}
