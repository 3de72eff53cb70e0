package client_test

import (
	"errors"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/node"
	"github.com/placer/placer/internal/rpc/fencing"
	"github.com/placer/placer/internal/test/testcluster"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

func TestALateSettingIsRefused(t *testing.T) {
	cluster, ctx := testcluster.Start(t, 1, node.Config{}), t.Context()
	conn, err := grpc.NewClient(cluster.Addrs()[0], grpc.WithTransportCredentials(insecure.NewCredentials()))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = conn.Close() })
	placer, namespaces := placerv1.NewPlacerServiceClient(conn), placerv1.NewNamespaceServiceClient(conn)
	// A client raises the token like this once it has left an attempt unanswered.
	_, raiseErr := placer.Reserve(fencing.WithToken(ctx, 1), &placerv1.ReserveRequest{})
	_, err = cluster.Client().CreateNamespace(ctx, "team", client.Managed, client.NamespaceSettings{Replicas: new(3)})
	if err = errors.Join(raiseErr, err); err != nil {
		t.Fatal(err)
	}

	late := fencing.WithToken(ctx, 0)
	_, setErr := namespaces.SetNamespace(late, &placerv1.SetNamespaceRequest{Name: "team", Settings: &placerv1.NamespaceSettings{Replicas: new(uint32(1))}})
	_, createErr := namespaces.CreateNamespace(late, &placerv1.CreateNamespaceRequest{Name: "removed"})
	_, configErr := placer.SetConfig(late, &placerv1.SetConfigRequest{Name: "replicas", Value: "1"})
	for _, err := range []error{setErr, createErr, configErr} {
		if _, stale := fencing.Current(err); !stale {
			t.Errorf("a late change gave %v", err)
		}
	}
	if all, err := cluster.Client().Namespaces(ctx); err != nil || len(all) != 1 || all[0].Replicas != 3 {
		t.Errorf("the namespaces are %+v, %v", all, err)
	}
}
