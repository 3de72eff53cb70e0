//go:build unix

package client_test

import (
	"context"
	"errors"
	"reflect"
	"strings"
	"testing"

	"google.golang.org/grpc"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/node"
	"github.com/placer/placer/internal/test/testcluster"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

// editing returns a client that changes each request before it is sent, and each answer after it has come.
func editing(t *testing.T, addrs []string, edit func(message any)) *client.Client {
	c, err := client.New(addrs, client.WithTimeout(patient), client.WithDialOptions(grpc.WithUnaryInterceptor(
		func(ctx context.Context, method string, in, out any, conn *grpc.ClientConn, invoke grpc.UnaryInvoker, opts ...grpc.CallOption) error {
			edit(in)
			defer edit(out)
			return invoke(ctx, method, in, out, conn, opts...)
		})))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = c.Close() })
	return c
}

func TestRowsAndColumnsGiveTheSameAnswers(t *testing.T) {
	t.Parallel()
	ctx, cluster := t.Context(), testcluster.Start(t, 2, node.Config{Settings: map[string]string{"replicas": "2"}})
	cluster.Join(node.Config{StoreAddr: "store3:9000"})
	columns := cluster.Client()
	rows := editing(t, cluster.Addrs(), func(message any) { // as a node of an earlier release reads it
		switch m := message.(type) {
		case *placerv1.ReserveRequest:
			m.Packed = nil
		case *placerv1.LocateRequest:
			m.Packed = nil
		}
	})
	digest := strings.Repeat("Ab", 32)
	objects := append(numbered(300, 8), client.Object{Key: digest}, client.Object{Key: "UPPER CASE, AND 32 BYTES IN ALL."})
	if _, err := columns.Place(ctx, "", objects); err != nil {
		t.Fatal(err)
	}
	if _, err := columns.Put(ctx, "managed", digest, strings.NewReader("bytes"), client.PutOptions{}); err != nil {
		t.Fatal(err)
	}

	objects[0].Size++
	objects = append(objects, client.Object{Key: "huge", Size: 1 << 45})
	got, err := columns.Reserve(ctx, "", objects)
	want, wantErr := rows.Reserve(ctx, "", objects)
	if !reflect.DeepEqual(got, want) || !errors.Is(err, client.ErrFull) || err.Error() != wantErr.Error() {
		t.Errorf("got %v, %v\nwant %v, %v", got, err, want, wantErr)
	}
	if p := got[300]; p.Key != strings.ToLower(digest) || len(p.Nodes) != 2 || got[301].Key != objects[301].Key || got[0].Status != client.Conflict {
		t.Errorf("got %v, and %v", got[0], got[300:])
	}
	for _, namespace := range []string{"", "managed"} {
		keys := []string{"missing", digest, objects[7].Key}
		got, err := columns.Locate(ctx, namespace, keys)
		want, wantErr := rows.Locate(ctx, namespace, keys)
		if err := errors.Join(err, wantErr); err != nil || !reflect.DeepEqual(got, want) || (got[1].Checksum != client.Checksum{}) != (namespace == "managed") {
			t.Errorf("got %v, %v\nwant %v", got, err, want)
		}
		// A listing comes in rows that the client does not turn into columns.
		for listed, err := range columns.List(ctx, namespace, client.ListOptions{Prefix: digest}) {
			if err != nil || !reflect.DeepEqual(got[1], listed) {
				t.Errorf("located %v, and listed %v, %v", got[1], listed, err)
			}
		}
	}
}

func TestColumnsThatDoNotFitAreAnError(t *testing.T) {
	t.Parallel()
	addrs := testcluster.Start(t, 1, node.Config{}).Addrs()
	for name, spoil := range map[string]func(*placerv1.Columns){
		"an outcome":      func(c *placerv1.Columns) { c.Outcomes = c.Outcomes[1:] },
		"a size":          func(c *placerv1.Columns) { c.Sizes = c.Sizes[1:] },
		"a generation":    func(c *placerv1.Columns) { c.Generations = c.Generations[1:] },
		"an end":          func(c *placerv1.Columns) { c.HolderEnds = c.HolderEnds[1:] },
		"the ends' order": func(c *placerv1.Columns) { c.HolderEnds[0] = 9 },
		"a holder":        func(c *placerv1.Columns) { c.Holders = c.Holders[1:] },
		"a node":          func(c *placerv1.Columns) { c.Holders[0]++ },
		"an address":      func(c *placerv1.Columns) { c.Addrs = nil },
	} {
		c := editing(t, addrs, func(message any) {
			if m, is := message.(*placerv1.PlaceResponse); is {
				spoil(m.GetColumns())
			}
		})
		if got, err := c.Place(t.Context(), "", numbered(2, 8)); !errors.Is(err, client.ErrUnavailable) {
			t.Errorf("without %s: got %v, %v", name, got, err)
		}
	}
}
