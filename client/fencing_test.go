//go:build unix

package client_test

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"io"
	"strings"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/node"
	"github.com/placer/placer/internal/test/testcluster"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

// sleeper stands for a node that hangs with the client's first call unread, and wakes later.
type sleeper struct {
	// wake hands that call to the real node.
	wake func() error
}

var errTookTooLong = status.Error(codes.DeadlineExceeded, "as if its time had passed")

func (s *sleeper) unary(ctx context.Context, method string, in, out any, conn *grpc.ClientConn, invoke grpc.UnaryInvoker, opts ...grpc.CallOption) error {
	if s.wake != nil || method == placerv1.PlacerService_GetCluster_FullMethodName {
		return invoke(ctx, method, in, out, conn, opts...)
	}
	request, answer := proto.CloneOf(in.(proto.Message)), proto.CloneOf(out.(proto.Message))
	s.wake = func() error { return invoke(context.WithoutCancel(ctx), method, request, answer, conn) }
	return errTookTooLong
}

func (s *sleeper) stream(ctx context.Context, desc *grpc.StreamDesc, conn *grpc.ClientConn, method string, open grpc.Streamer, opts ...grpc.CallOption) (grpc.ClientStream, error) {
	if s.wake != nil {
		return open(ctx, desc, conn, method, opts...)
	}
	unread := new(unreadStream)
	s.wake = func() error {
		stream, err := open(context.WithoutCancel(ctx), desc, conn, method)
		if err != nil {
			return err
		}
		for _, request := range unread.requests {
			_ = stream.SendMsg(request) // the answer says why
		}
		return errors.Join(stream.CloseSend(), stream.RecvMsg(new(placerv1.PutObjectResponse)))
	}
	return unread, nil
}

type unreadStream struct {
	grpc.ClientStream
	requests []any
}

func (s *unreadStream) SendMsg(request any) error {
	s.requests = append(s.requests, request)
	return nil
}

func (s *unreadStream) Header() (metadata.MD, error) { return metadata.MD{}, nil }
func (s *unreadStream) CloseSend() error             { return nil }
func (s *unreadStream) RecvMsg(any) error            { return errTookTooLong }

func TestAWriteThatWasSentTwiceCannotUndoADelete(t *testing.T) {
	t.Parallel()
	put := func(size int) func(context.Context, *client.Client, string) error {
		return func(ctx context.Context, c *client.Client, namespace string) error {
			return errorOf(c.Put(ctx, namespace, "key", bytes.NewReader(make([]byte, size)), client.PutOptions{}))
		}
	}
	for name, write := range map[string]func(ctx context.Context, c *client.Client, namespace string) error{
		"reserve": func(ctx context.Context, c *client.Client, namespace string) error {
			return errorOf(c.Reserve(ctx, namespace, oneObject))
		},
		"place": func(ctx context.Context, c *client.Client, namespace string) error {
			return errorOf(c.Place(ctx, namespace, oneObject))
		},
		"import": func(ctx context.Context, c *client.Client, namespace string) error {
			return errorOf(c.Import(ctx, namespace, []client.Holding{{Key: "key", Nodes: []string{"node1"}}}, client.ImportOptions{}))
		},
		"batch": func(ctx context.Context, c *client.Client, namespace string) error {
			return errorOf(c.PutBatch(ctx, namespace, []client.Blob{{Key: "key"}}))
		},
		"small put": put(10),
		"large put": put(2 << 20),
	} {
		t.Run(name, func(t *testing.T) {
			cluster, ctx, s := testcluster.Start(t, 1, node.Config{}), t.Context(), new(sleeper)
			c, err := client.New(cluster.Addrs(), client.WithTimeout(patient),
				client.WithDialOptions(grpc.WithUnaryInterceptor(s.unary), grpc.WithStreamInterceptor(s.stream)))
			if err != nil {
				t.Fatal(err)
			}
			t.Cleanup(func() { _ = c.Close() })
			if err := write(ctx, c, name); err != nil {
				t.Fatal(err)
			}
			if got, err := c.Delete(ctx, name, []string{"key"}, client.DeleteOptions{}); err != nil || got[0].Status != client.Deleted {
				t.Fatalf("got %v, %v", got, err)
			}
			if err := s.wake(); err == nil || !strings.Contains(err.Error(), "fencing token is below") {
				t.Errorf("the late call gave %v", err)
			}
			if got, err := c.Locate(ctx, name, []string{"key"}); err != nil || got[0].State != client.StateMissing {
				t.Errorf("the deleted key is %+v, %v", got, err)
			}
			if err := write(ctx, cluster.Client(), name); err != nil {
				t.Errorf("a client that has not heard of the new fencing token: %v", err)
			}
			// This one cannot be sent twice, so it must not be refused once.
			if _, err := cluster.Client().Put(ctx, "piped", "key", io.MultiReader(bytes.NewReader(make([]byte, 2<<20))), client.PutOptions{}); err != nil {
				t.Error(err)
			}
		})
	}
}

func errorOf[T any](_ T, err error) error { return err }

func TestAFencingTokenThatCannotBeRightIsRefused(t *testing.T) {
	t.Parallel()
	conn := testcluster.Start(t, 1, node.Config{}).Client().Conn()
	for _, fencingToken := range []string{"soon", "-1", "18446744073709551615"} {
		// The Batch stream passes the caller's header on as it is.
		stream, err := placerv1.NewPlacerServiceClient(conn).Batch(metadata.AppendToOutgoingContext(t.Context(), "placer-ballot", fencingToken))
		if err != nil {
			t.Fatal(err)
		}
		err = errors.Join(stream.Send(&placerv1.BatchRequest{Call: &placerv1.BatchRequest_Place{Place: new(placerv1.PlaceRequest)}}), errorOf(stream.Recv()))
		if !errors.Is(err, client.ErrInvalid) || !strings.Contains(err.Error(), fencingToken) {
			t.Errorf("the fencing token %s gave %v", fencingToken, err)
		}
	}
}

// seekerWithHook calls atEnd whenever it has been read to its end.
type seekerWithHook struct {
	io.ReadSeeker
	atEnd func()
}

func (s *seekerWithHook) Read(p []byte) (int, error) {
	n, err := s.ReadSeeker.Read(p)
	if errors.Is(err, io.EOF) {
		s.atEnd()
	}
	return n, err
}

func TestALongPutEndsAlthoughTheFencingTokenRisesDuringEachUpload(t *testing.T) {
	t.Parallel()
	ctx, cluster := t.Context(), testcluster.Start(t, 1, node.Config{})
	// It is longer than a stream buffers, so the node has begun with it before it ends.
	registry, data, passes := cluster.Nodes[0].Backend().Registry, bytes.Repeat([]byte("long"), 2<<20), 0
	result, err := cluster.Client().Put(ctx, "", "key", &seekerWithHook{bytes.NewReader(data), func() {
		passes++
		if err := registry.RaiseFencingToken(ctx, registry.View().FencingToken+1); err != nil {
			t.Error(err)
		}
	}}, client.PutOptions{})
	// An upload in vain, a pass to hash, and the upload that counts.
	if err != nil || result.Checksum != sha256.Sum256(data) || passes != 3 {
		t.Errorf("got %+v, %v, after %d passes", result, err, passes)
	}
}
