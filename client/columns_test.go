//go:build unix

package client_test

import (
	"cmp"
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

func TestColumnsAreReadAsTheRowsThatTheyStandFor(t *testing.T) {
	t.Parallel()
	ctx, cluster := t.Context(), testcluster.Start(t, 2, node.Config{Settings: map[string]string{"replicas": "2"}})
	cluster.Join(node.Config{StoreAddr: "store3:9000"})
	c, digest := cluster.Client(), strings.Repeat("Ab", 32)
	objects := append(numbered(300, 8), client.Object{Key: digest}, client.Object{Key: "UPPER CASE, AND 32 BYTES IN ALL."})
	if _, err := c.Place(ctx, "", objects); err != nil {
		t.Fatal(err)
	}
	if _, err := c.Put(ctx, "managed", digest, strings.NewReader("bytes"), client.PutOptions{}); err != nil {
		t.Fatal(err)
	}

	objects[0].Size++
	objects = append(objects, client.Object{Key: "huge", Size: 1 << 45})
	got, err := c.Reserve(ctx, "", objects)
	request := new(placerv1.ReserveRequest)
	for _, o := range objects {
		request.Objects = append(request.Objects, &placerv1.Object{Key: o.Key, Size: o.Size})
	}
	response, rowsErr := placerv1.NewPlacerServiceClient(c.Conn()).Reserve(ctx, request)
	rows := response.GetPlacements()
	if rowsErr != nil || !errors.Is(err, client.ErrFull) || !strings.HasSuffix(err.Error(), rows[302].GetReason()) {
		t.Fatalf("the columns gave %v, and the rows %v", err, rowsErr)
	}
	for i, row := range rows {
		want := client.Placement{Key: row.GetKey(), Size: row.GetSize(), Nodes: row.GetNodes(), Addrs: row.GetAddrs(), Generation: row.GetGeneration()}
		want.Status = cmp.Or(map[int]client.Status{0: client.Conflict, 302: client.Refused}[i], client.Exists)
		if !reflect.DeepEqual(got[i], want) {
			t.Errorf("got %v, want %v", got[i], want)
		}
	}
	if p := got[300]; p.Key != strings.ToLower(digest) || len(p.Nodes) != 2 || got[301].Key != objects[301].Key {
		t.Errorf("got %v", got[300:])
	}
	for _, namespace := range []string{"", "managed"} {
		got, err := c.Locate(ctx, namespace, []string{"missing", digest})
		if err != nil || got[0].State != client.StateMissing || (got[1].Checksum != client.Checksum{}) != (namespace == "managed") {
			t.Fatalf("got %v, %v", got, err)
		}
		// A listing comes in rows.
		for listed, err := range c.List(ctx, namespace, client.ListOptions{Prefix: digest}) {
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
		"a store's path":  func(c *placerv1.Columns) { c.StoreUrls = []string{"file:///a/"} },
		"a store's node":  func(c *placerv1.Columns) { c.StoreUrls, c.StorePaths = make([]string, 2), make([]string, 2) },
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
