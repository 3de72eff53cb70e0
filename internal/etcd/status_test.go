package node

import (
	"context"
	"net"
	"sync/atomic"
	"testing"

	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"
	"google.golang.org/grpc"

	"github.com/placer/placer/internal/test/etcdtest"
)

func TestAskingForEtcdsStatusDialsOnce(t *testing.T) {
	endpoints := etcdtest.Start(t, 0).Endpoints()
	var dials atomic.Int32
	client, err := clientv3.New(clientv3.Config{Endpoints: endpoints, Logger: zap.NewNop(), DialOptions: []grpc.DialOption{
		grpc.WithContextDialer(func(ctx context.Context, addr string) (net.Conn, error) {
			dials.Add(1)
			return new(net.Dialer).DialContext(ctx, "tcp", addr)
		}),
	}})
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = client.Close() }()
	links := newStatusLinks(client)
	defer links.close()
	for range 10 {
		if status, err := links.Status(t.Context(), endpoints[0]); err != nil || status.DbSize == 0 {
			t.Fatalf("got %v, %v", status, err)
		}
	}
	if dials.Load() > 2 { // the client has a connection of its own
		t.Errorf("%d dials", dials.Load())
	}
}
