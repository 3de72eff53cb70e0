package limit

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"strings"
	"sync/atomic"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/health"
	"google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/peer"

	"github.com/placer/placer/internal/rpc"
	"github.com/placer/placer/internal/rpc/line"
	"github.com/placer/placer/internal/test/await"
	v1 "github.com/placer/placer/proto/placer/v1"
)

func TestALineCountsAsAnyConnectionDoes(t *testing.T) {
	port := NewPort(Connections{}, slog.New(slog.DiscardHandler))
	var latest atomic.Pointer[conn]
	lines := line.NewServer(1, func(ctx context.Context, in any, _ *grpc.UnaryServerInfo, handler grpc.UnaryHandler) (any, error) {
		caller, _ := peer.FromContext(ctx)
		latest.Store(caller.LocalAddr.(connAddr).conn) // as Exempt finds it
		return handler(ctx, in)
	})
	server := grpc.NewServer(port.ServerOptions(insecure.NewCredentials(), lines)...)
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
	if call(); c.progressed.Load() == 0 || c.removed.Load() {
		t.Error("a busy line looks quiet, or is not counted")
	}
	pool.Close()
	await.Until(t, func() error {
		if !c.removed.Load() {
			return errors.New("a closed line is still counted")
		}
		return nil
	})
}

func TestTheGateHoldsOnALine(t *testing.T) {
	gate := NewGate(Calls{}, func(ctx context.Context, _ string) error {
		if len(metadata.ValueFromIncomingContext(ctx, "stranger")) > 0 {
			return errors.New("who?")
		}
		return nil
	})
	// The gRPC server has no services, so the gate's refusals can only have come by a line.
	lines := line.NewServer(1)
	v1.RegisterObjectServiceServer(gate.Registrar(lines), v1.UnimplementedObjectServiceServer{})
	port := NewPort(Connections{}, slog.New(slog.DiscardHandler))
	server := grpc.NewServer(append(rpc.ServerOptions(), port.ServerOptions(insecure.NewCredentials(), lines)...)...)
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	go func() { _ = server.Serve(listener) }() // until it is stopped
	defer server.Stop()
	pool := line.NewPool(listener.Addr().String(), line.Config{Takes: func(any) bool { return true }})
	defer pool.Close()
	conn, err := grpc.NewClient(listener.Addr().String(), grpc.WithTransportCredentials(insecure.NewCredentials()), pool.DialOption())
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = conn.Close() }()
	get := func(ctx context.Context, keys int, want string) error {
		_, err := v1.NewObjectServiceClient(conn).GetObjects(ctx, &v1.GetObjectsRequest{Keys: make([]string, keys)})
		if err == nil || !strings.Contains(err.Error(), want) {
			return errors.Join(errors.New("want "+want), err)
		}
		return nil
	}
	stranger := metadata.AppendToOutgoingContext(t.Context(), "stranger", "yes")
	await.Until(t, func() (err error) {
		for range 16 { // enough to open a line
			err = get(stranger, 10_000, "who?")
		}
		return err
	})
	if err := get(t.Context(), 3*rpc.MaxKeys, "at most 16384 keys"); err != nil {
		t.Error(err)
	}
}
