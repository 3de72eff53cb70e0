//go:build unix

package client_test

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"sync"
	"testing"

	"google.golang.org/grpc"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/node"
	"github.com/placer/placer/internal/test/testcluster"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

func repeated(key string) []byte { return bytes.Repeat([]byte(fmt.Sprintf("%8s", key)), 1024) }

func readsBack(ctx context.Context, c *client.Client, key string, source io.Reader, want []byte) error {
	if _, err := c.Put(ctx, "", key, source, client.PutOptions{Size: uint64(len(want))}); err != nil {
		return err
	}
	got, err := c.GetBatch(ctx, "", []string{key})
	if err == nil && !bytes.Equal(got[0].Data, want) {
		err = fmt.Errorf("key %q reads back as %.40q", key, got[0].Data)
	}
	return err
}

// lazyZeros counts on its caller's buffer being clear.
type lazyZeros struct{}

func (lazyZeros) Read(p []byte) (int, error) { return len(p), nil }

func TestReusedMemoryNeverShows(t *testing.T) {
	t.Parallel()
	cluster := testcluster.Start(t, 3, node.Config{Partitions: 8, Settings: map[string]string{"replicas": "2"}})
	var kept []*placerv1.Blob
	watching, err := client.New(cluster.Addrs(), client.WithTimeout(patient), client.WithDialOptions(grpc.WithUnaryInterceptor(
		func(ctx context.Context, method string, in, out any, conn *grpc.ClientConn, invoke grpc.UnaryInvoker, opts ...grpc.CallOption) error {
			err := invoke(ctx, method, in, out, conn, opts...)
			if put, is := in.(*placerv1.PutObjectsRequest); is {
				kept = append(kept, put.GetBlobs()...)
			} else if got, is := out.(*placerv1.GetObjectsResponse); is && err == nil {
				kept = append(kept, &placerv1.Blob{Key: got.GetResults()[0].GetInfo().GetKey(), Data: got.GetResults()[0].GetData()})
			}
			return err
		})))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = watching.Close() })
	plain := cluster.Client()
	var callers sync.WaitGroup
	for caller, c := range []*client.Client{watching, plain, plain, plain, plain} {
		callers.Go(func() {
			for n := range 30 {
				key := fmt.Sprint(caller, "/", n)
				source, want := io.Reader(bytes.NewReader(repeated(key))), repeated(key)
				if caller == 1 {
					source, want = io.LimitReader(lazyZeros{}, int64(len(want))), make([]byte, len(want))
				}
				if err := readsBack(t.Context(), c, key, source, want); err != nil {
					t.Error(err)
					return
				}
			}
		})
	}
	if callers.Wait(); len(kept) < 60 {
		t.Errorf("the interceptor saw %d objects", len(kept))
	}
	for _, b := range kept {
		if !bytes.Equal(b.GetData(), repeated(b.GetKey())) {
			t.Fatalf("what an interceptor kept of %q has become %.40q", b.GetKey(), b.GetData())
		}
	}
}
