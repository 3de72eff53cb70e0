//go:build unix

package client_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/node"
	"github.com/placer/placer/internal/test/testcluster"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

// numbered returns n objects whose keys are in order and width bytes long.
func numbered(n, width int) []client.Object {
	objects := make([]client.Object, n)
	for i := range objects {
		objects[i] = client.Object{Key: fmt.Sprintf("k%0*d", width-1, i), Size: uint64(i)}
	}
	return objects
}

func TestLongListsAreSplitAndAnsweredInOrder(t *testing.T) {
	t.Parallel()
	addr := testcluster.Start(t, 2, node.Config{}).Addrs()[0]
	for namespace, objects := range map[string][]client.Object{"many keys": numbered(40_000, 8), "long keys": numbered(5_000, 1024)} {
		var w wire
		c := w.dial(t, patient, addr)
		// The first mention of a key wins, also over one in a later call.
		placements, err := c.Place(t.Context(), namespace, append(objects, client.Object{Key: objects[0].Key, Size: 99}))
		if err != nil || len(w.attempts) != 3 || len(placements) != len(objects)+1 {
			t.Fatalf("%s: want 3 calls, got %d with %d answers, %v", namespace, len(w.attempts), len(placements), err)
		}
		if last := placements[len(objects)]; last.Status != client.Conflict || last.Size != 0 {
			t.Errorf("%s: the second mention gave %s with size %d", namespace, last.Status, last.Size)
		}
		var keys []string
		for _, o := range objects {
			keys = append(keys, o.Key)
		}
		records, err := c.Locate(t.Context(), namespace, keys)
		if err != nil {
			t.Fatal(err)
		}
		for i, o := range objects {
			if p, r := placements[i], records[i]; p.Key != o.Key || p.Status != client.Placed || r.Key != o.Key || r.Size != o.Size {
				t.Fatalf("%s: answer %d is %+v, and then %+v", namespace, i, p, r)
			}
		}
	}
}

func TestAFailedCallKeepsTheAnswersBeforeIt(t *testing.T) {
	t.Parallel()
	c := testcluster.Start(t, 1, node.Config{}).Client()
	objects := numbered(20_000, 8)
	objects[len(objects)-1].Key = ""
	placements, err := c.Place(t.Context(), "", objects)
	if !errors.Is(err, client.ErrInvalid) || len(placements) == 0 || len(placements) == len(objects) {
		t.Fatalf("got %d answers and %v", len(placements), err)
	}
	edge := len(placements)
	records, err := c.Locate(t.Context(), "", []string{objects[edge-1].Key, objects[edge].Key})
	if err != nil || records[0].State != client.StateStored || records[1].State != client.StateMissing {
		t.Errorf("just the answered keys should be stored, got %+v, %v", records, err)
	}
}

func TestAKeyThatFitsNowhereIsRefusedAlone(t *testing.T) {
	t.Parallel()
	c := testcluster.Start(t, 1, node.Config{Capacity: 100}).Client()
	got, err := c.Reserve(t.Context(), "", []client.Object{{Key: "huge", Size: 101}, {Key: "small", Size: 1}})
	if !errors.Is(err, client.ErrFull) || !strings.Contains(err.Error(), `"huge"`) {
		t.Errorf("got %v", err)
	}
	if len(got) != 2 || got[0].Status != client.Refused || got[1].Status != client.Reserved {
		t.Errorf("got %+v", got)
	}
}

// brittleStream breaks after its first page of records.
type brittleStream struct {
	grpc.ClientStream
	broken bool
}

func (s *brittleStream) RecvMsg(m any) error {
	if s.broken {
		return status.Error(codes.Unavailable, "connection reset")
	}
	err := s.ClientStream.RecvMsg(m)
	s.broken = len(m.(*placerv1.ListResponse).GetRecords()) > 0
	return err
}

func TestListResumesOnAnotherNode(t *testing.T) {
	t.Parallel()
	cluster := testcluster.Start(t, 2, node.Config{})
	objects := numbered(10_000, 8)
	if _, err := cluster.Client().Place(t.Context(), "", objects); err != nil {
		t.Fatal(err)
	}
	asked := map[string]bool{}
	c, err := client.New(cluster.Addrs(), client.WithTimeout(patient), client.WithDialOptions(grpc.WithStreamInterceptor(
		func(ctx context.Context, desc *grpc.StreamDesc, conn *grpc.ClientConn, method string, open grpc.Streamer, opts ...grpc.CallOption) (grpc.ClientStream, error) {
			asked[conn.Target()] = true
			stream, err := open(ctx, desc, conn, method, opts...)
			if len(asked) == 1 && err == nil {
				stream = &brittleStream{ClientStream: stream}
			}
			return stream, err
		})))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = c.Close() })

	listed := 0
	for r, err := range c.List(t.Context(), "", client.ListOptions{}) {
		if err != nil || listed == len(objects) || r.Key != objects[listed].Key {
			t.Fatalf("record %d is %+v, %v", listed, r, err)
		}
		listed++
	}
	if listed != len(objects) || len(asked) != 2 {
		t.Errorf("got %d records from %v", listed, asked)
	}
}
