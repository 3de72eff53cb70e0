package etcd_test

import (
	"context"
	"testing"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
	"google.golang.org/grpc"

	"github.com/placer/placer/internal/etcd"
	"github.com/placer/placer/internal/test/etcdtest"
)

func dial(t *testing.T, config etcd.Config) *clientv3.Client {
	t.Helper()
	client, err := etcd.Dial(config)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = client.Close() })
	return client
}

func TestOnlyTxnsAndReadsAreRepeated(t *testing.T) {
	endpoints := etcdtest.Start(t, 0).Endpoints()
	txn := clientv3.OpTxn([]clientv3.Cmp{clientv3.Compare(clientv3.CreateRevision("key"), "=", 0)}, []clientv3.Op{clientv3.OpPut("key", "")}, nil)
	for name, test := range map[string]struct {
		op       clientv3.Op
		first    error
		repeated bool
	}{
		"a txn at a member that stops": {txn, rpctypes.ErrGRPCStopped, true},
		"a txn under a new leader":     {txn, rpctypes.ErrGRPCLeaderChanged, true},
		"a refused txn":                {txn, rpctypes.ErrGRPCPermissionDenied, false},
		"a plain put":                  {clientv3.OpPut("key", ""), rpctypes.ErrGRPCStopped, false},
	} {
		failures := make(chan error, 1)
		failures <- test.first
		client := dial(t, etcd.Config{Endpoints: endpoints, Options: []grpc.DialOption{grpc.WithChainUnaryInterceptor(
			func(ctx context.Context, method string, request, response any, conn *grpc.ClientConn, invoke grpc.UnaryInvoker, opts ...grpc.CallOption) error {
				select {
				case err := <-failures:
					return err
				default:
					return invoke(ctx, method, request, response, conn, opts...)
				}
			})}})
		if _, err := client.Do(t.Context(), test.op); (err == nil) != test.repeated {
			t.Errorf("%s ended with %v", name, err)
		}
	}
}
