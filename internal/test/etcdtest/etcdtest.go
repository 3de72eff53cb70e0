// Package etcdtest gives tests a real etcd, and a hand on the requests sent to it.
package etcdtest

import (
	"context"
	"log/slog"
	"sync/atomic"
	"testing"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	clientv3 "go.etcd.io/etcd/client/v3"
	"go.etcd.io/etcd/server/v3/etcdserver/txn"
	"google.golang.org/grpc"

	"github.com/placer/placer/internal/etcd"
	"github.com/placer/placer/internal/etcd/embedded"
)

// Start runs an etcd until the test ends, and returns a client for it. A quota
// of 0 is etcd's default.
func Start(t testing.TB, quota uint64) *Client {
	t.Helper()
	server, err := embedded.Start(t.Context(), embedded.Config{
		Dir: t.TempDir(), Listen: "127.0.0.1:0", Quota: quota, Log: slog.New(slog.NewTextHandler(t.Output(), nil)),
	})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(server.Close)
	return dial(t, server.URL())
}

// Client is an etcd client whose reads and txns a test can intercept. Its
// helpers fail the test on an error.
type Client struct {
	*clientv3.Client
	t    testing.TB
	hook atomic.Pointer[Hook]
}

// Hook stands between a client and etcd. It may call send at any time, also
// after it has returned, and any number of times. If it returns nil, the caller
// gets the answer to the last sending.
type Hook func(request Request, send func() error) error

// Request is a read or a txn.
type Request struct {
	// These have the keys that a txn puts, and those from which it deletes, if its compares hold.
	Puts, Deletes []string
}

func dial(t testing.TB, url string) *Client {
	t.Helper()
	client, err := etcd.Dial(etcd.Config{Endpoints: []string{url}, Options: []grpc.DialOption{grpc.WithChainUnaryInterceptor(
		func(ctx context.Context, method string, request, response any, conn *grpc.ClientConn, invoke grpc.UnaryInvoker, opts ...grpc.CallOption) error {
			if SkipsQuorum(request) {
				t.Errorf("a member that is behind could answer this by itself: %v", request)
			}
			return invoke(ctx, method, request, response, conn, opts...)
		})}})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = client.Close() })
	c := &Client{Client: client, t: t}
	client.KV = clientv3.NewKVFromKVClient(hookedKV{clientv3.RetryKVClient(client), c}, client)
	return c
}

// SkipsQuorum is true of a request that etcd, by its own rule, answers from one member's state.
// A lone member never shows the difference.
func SkipsQuorum(request any) bool {
	switch r := request.(type) {
	case *pb.TxnRequest:
		return txn.IsTxnReadonly(r) && txn.IsTxnSerializable(r)
	case *pb.RangeRequest:
		return r.GetSerializable()
	default:
		return false
	}
}

// Another returns a client of the same etcd, with a hook of its own.
func (c *Client) Another() *Client { return dial(c.t, c.Endpoints()[0]) }

// Intercept sets the hook, or with nil removes it.
func (c *Client) Intercept(hook Hook) { c.hook.Store(&hook) }

type hookedKV struct {
	pb.KVClient
	client *Client
}

func (kv hookedKV) Range(ctx context.Context, in *pb.RangeRequest, opts ...grpc.CallOption) (*pb.RangeResponse, error) {
	return intercept(ctx, kv.client, Request{}, func(ctx context.Context) (*pb.RangeResponse, error) {
		return kv.KVClient.Range(ctx, in, opts...)
	})
}

func (kv hookedKV) Txn(ctx context.Context, in *pb.TxnRequest, opts ...grpc.CallOption) (*pb.TxnResponse, error) {
	var request Request
	for _, op := range in.Success {
		if put := op.GetRequestPut(); put != nil {
			request.Puts = append(request.Puts, string(put.Key))
		} else if deletion := op.GetRequestDeleteRange(); deletion != nil {
			request.Deletes = append(request.Deletes, string(deletion.Key))
		}
	}
	return intercept(ctx, kv.client, request, func(ctx context.Context) (*pb.TxnResponse, error) {
		return kv.KVClient.Txn(ctx, in, opts...)
	})
}

func intercept[R any](ctx context.Context, c *Client, request Request, call func(context.Context) (*R, error)) (*R, error) {
	hook := c.hook.Load()
	if hook == nil || *hook == nil {
		return call(ctx)
	}
	var answer atomic.Pointer[R]
	err := (*hook)(request, func() error {
		response, err := call(c.t.Context()) // a request can outlive its sender's patience
		answer.Store(response)
		return err
	})
	if err != nil {
		return nil, err
	}
	return answer.Load(), nil
}
