package etcd_test

import (
	"context"
	"net"
	"sync/atomic"
	"testing"

	"google.golang.org/grpc"

	"github.com/placer/placer/internal/etcd"
	"github.com/placer/placer/internal/test/etcdtest"
)

func TestAskingForEtcdsStatusDialsOnce(t *testing.T) {
	endpoints := etcdtest.Start(t, 0).Endpoints()
	var dials atomic.Int32
	client, err := etcd.Dial(etcd.Config{Endpoints: endpoints, Options: []grpc.DialOption{
		grpc.WithContextDialer(func(ctx context.Context, addr string) (net.Conn, error) {
			dials.Add(1)
			return new(net.Dialer).DialContext(ctx, "tcp", addr)
		}),
	}})
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = client.Close() }()
	for range 10 {
		if status, err := client.Status(t.Context(), endpoints[0]); err != nil || status.DbSize == 0 {
			t.Fatalf("got %v, %v", status, err)
		}
	}
	if dials.Load() > 2 { // the client has a connection of its own
		t.Errorf("%d dials", dials.Load())
	}
}
