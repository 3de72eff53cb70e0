//go:build unix

package client_test

import (
	"bytes"
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"path"
	"slices"
	"testing"
	"testing/iotest"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/node"
	"github.com/placer/placer/internal/test/testcluster"
)

// breakingStream breaks once it has received some messages.
type breakingStream struct {
	grpc.ClientStream
	left int
}

func (s *breakingStream) RecvMsg(m any) error {
	if s.left == 0 {
		return status.Error(codes.Unavailable, "connection reset")
	}
	s.left--
	return s.ClientStream.RecvMsg(m)
}

// dialBreaking returns a client whose streams each break after so many messages, and the methods that it has called.
func dialBreaking(t *testing.T, addrs []string, messages int) (*client.Client, *[]string) {
	var methods []string
	c, err := client.New(addrs, client.WithTimeout(patient), client.WithDialOptions(
		grpc.WithUnaryInterceptor(func(ctx context.Context, method string, in, out any, conn *grpc.ClientConn, invoke grpc.UnaryInvoker, opts ...grpc.CallOption) error {
			if path.Base(method) != "GetCluster" {
				methods = append(methods, path.Base(method))
			}
			return invoke(ctx, method, in, out, conn, opts...)
		}),
		grpc.WithStreamInterceptor(func(ctx context.Context, desc *grpc.StreamDesc, conn *grpc.ClientConn, method string, open grpc.Streamer, opts ...grpc.CallOption) (grpc.ClientStream, error) {
			methods = append(methods, path.Base(method))
			stream, err := open(ctx, desc, conn, method, opts...)
			return &breakingStream{stream, messages}, err
		})))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = c.Close() })
	return c, &methods
}

func readWhole(ctx context.Context, c *client.Client, key string) ([]byte, error) {
	r, err := c.Get(ctx, "", key, client.GetOptions{})
	if err != nil {
		return nil, err
	}
	data, err := io.ReadAll(r)
	return data, errors.Join(err, r.Close())
}

func TestStreams(t *testing.T) {
	t.Parallel()
	ctx, cluster := t.Context(), testcluster.Start(t, 2, node.Config{})
	large := make([]byte, 3<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(large)
	objects := map[string][]byte{"empty": {}, "small": []byte("bytes"), "large": large}
	for key, data := range objects {
		if _, err := cluster.Client().Put(ctx, "", key, bytes.NewReader(data), client.PutOptions{}); err != nil {
			t.Fatal(err)
		}
	}

	t.Run("any get is one call", func(t *testing.T) {
		for _, key := range []string{"empty", "small", "large", "missing"} {
			c, methods := dialBreaking(t, cluster.Addrs(), 100)
			got, err := readWhole(ctx, c, key)
			if !bytes.Equal(got, objects[key]) || errors.Is(err, client.ErrNotFound) != (key == "missing") || !slices.Equal(*methods, []string{"GetObject"}) {
				t.Errorf("%s: got %d bytes and %v, with the calls %q", key, len(got), err, *methods)
			}
		}
	})
	t.Run("a get resumes where it broke", func(t *testing.T) {
		c, methods := dialBreaking(t, cluster.Addrs(), 1)
		if got, err := readWhole(ctx, c, "large"); err != nil || !bytes.Equal(got, large) || len(*methods) != 3 {
			t.Errorf("got %d bytes and %v, with the calls %q", len(got), err, *methods)
		}
	})
	t.Run("a put whose source fails is not repeated", func(t *testing.T) {
		c, methods := dialBreaking(t, cluster.Addrs(), 100)
		broken := status.Error(codes.Unavailable, "the source is another cluster, and that is away")
		_, err := c.Put(ctx, "", "broken", io.MultiReader(bytes.NewReader(large), iotest.ErrReader(broken)), client.PutOptions{})
		if !errors.Is(err, broken) || len(*methods) != 1 {
			t.Errorf("got %v, with the calls %q", err, *methods)
		}
	})
}
