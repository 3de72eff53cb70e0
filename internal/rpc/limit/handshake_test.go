package connlimit

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"sync/atomic"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/health"
	"google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/peer"

	"github.com/placer/placer/internal/rpc/line"
	"github.com/placer/placer/internal/test/await"
)

func TestALineCountsAsAnyConnectionDoes(t *testing.T) {
	port := New(Limits{}, slog.New(slog.DiscardHandler))
	var latest atomic.Pointer[conn]
	lines := line.NewServer(1, func(ctx context.Context, in any, _ *grpc.UnaryServerInfo, handler grpc.UnaryHandler) (any, error) {
		caller, _ := peer.FromContext(ctx)
		latest.Store(caller.LocalAddr.(handle).conn) // as Spare finds it
		return handler(ctx, in)
	})
	server := grpc.NewServer(grpc.Creds(port.Credentials(insecure.NewCredentials(), lines)))
	grpc_health_v1.RegisterHealthServer(server, health.NewServer())
	grpc_health_v1.RegisterHealthServer(lines, health.NewServer())
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	go func() { _ = server.Serve(listener) }() // until it is stopped
	defer server.Stop()
	pool := line.NewPool(listener.Addr().String(), line.Config{Takes: func(any) bool { return true }})
	defer pool.Close()
	client, err := grpc.NewClient(listener.Addr().String(), grpc.WithTransportCredentials(insecure.NewCredentials()), pool.DialOption())
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = client.Close() }()
	call := func() {
		if _, err := grpc_health_v1.NewHealthClient(client).Check(t.Context(), new(grpc_health_v1.HealthCheckRequest)); err != nil {
			t.Fatal(err)
		}
	}
	await.Until(t, func() error {
		if call(); latest.Load() == nil {
			return errors.New("no call has used a line")
		}
		return nil
	})
	c := latest.Load()
	c.progressed.Store(0)
	if call(); c.progressed.Load() == 0 || c.dropped.Load() {
		t.Error("a busy line looks quiet, or is not counted")
	}
	pool.Close()
	await.Until(t, func() error {
		if !c.dropped.Load() {
			return errors.New("a closed line is still counted")
		}
		return nil
	})
}
