package client_test

import (
	"context"
	"testing"

	"google.golang.org/grpc"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/node"
	"github.com/placer/placer/internal/test/testcluster"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

func TestALateRemovalSparesTheNamesNextUse(t *testing.T) {
	check := func(_ any, err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	cluster, ctx := testcluster.Start(t, 1, node.Config{}), t.Context()
	other := cluster.Client()
	var sent []*placerv1.RemoveNamespaceRequest
	c, err := client.New(cluster.Addrs(), client.WithDialOptions(grpc.WithChainUnaryInterceptor(
		func(ctx context.Context, method string, in, out any, conn *grpc.ClientConn, call grpc.UnaryInvoker, o ...grpc.CallOption) error {
			if request, removes := in.(*placerv1.RemoveNamespaceRequest); removes {
				sent = append(sent, request)
				if len(sent) == 1 { // a collection raises the epoch too, and must not stop the removal
					check(other.BeginCollection(ctx, "team"))
				}
			}
			return call(ctx, method, in, out, conn, o...)
		})))
	check(c, err)
	t.Cleanup(func() { _ = c.Close() })

	check(c.CreateNamespace(ctx, "team", client.Managed, client.NamespaceSettings{}))
	check(nil, c.RemoveNamespace(ctx, "team"))
	check(c.Place(ctx, "team", []client.Object{{Key: "k", Size: 1}}))
	for _, request := range sent {
		check(placerv1.NewNamespaceServiceClient(other.Conn()).RemoveNamespace(ctx, request))
	}
	listed, err := c.Namespaces(ctx, "team")
	if err != nil || len(sent) != 2 || len(listed) != 1 || listed[0].Removing || listed[0].Objects != 1 {
		t.Errorf("after %d late removals, the namespace is %+v, %v", len(sent), listed, err)
	}
}

func TestAnOldCollectorSparesTheNamesNextUse(t *testing.T) {
	check := func(_ any, err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	c, ctx := testcluster.Start(t, 1, node.Config{}).Client(), t.Context()
	check(c.CreateNamespace(ctx, "team", client.External, client.NamespaceSettings{}))
	old, err := c.BeginCollection(ctx, "team")
	check(old, err)
	check(nil, c.RemoveNamespace(ctx, "team"))
	check(c.Place(ctx, "team", []client.Object{{Key: "placed", Size: 1}}))
	check(c.Reserve(ctx, "team", []client.Object{{Key: "pending", Size: 1}}))
	check(c.Import(ctx, "team", []client.Holding{{Key: "imported", Size: 1, Nodes: []string{"node1"}}}, client.ImportOptions{}))
	current, err := c.BeginCollection(ctx, "team")
	check(current, err)
	for _, step := range []struct {
		epoch uint64
		want  client.Status
	}{{old, client.Used}, {current, client.Deleted}} {
		outcomes, err := c.Delete(ctx, "team", []string{"placed", "pending", "imported"}, client.DeleteOptions{UnusedSince: step.epoch})
		check(outcomes, err)
		for _, o := range outcomes {
			if o.Status != step.want {
				t.Errorf("the collector of epoch %d hears that %s is %s, want %s", step.epoch, o.Key, o.Status, step.want)
			}
		}
	}
}
