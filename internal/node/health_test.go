package node_test

import (
	"context"
	"testing"
	"time"

	"google.golang.org/grpc/health/grpc_health_v1"

	"github.com/placer/placer/internal/node"
	"github.com/placer/placer/internal/test/testcluster"
)

func TestAHealthWatchDoesNotHoldAStoppingNode(t *testing.T) {
	cluster := testcluster.Start(t, 1, node.Config{DrainTimeout: time.Hour})
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	watch, err := grpc_health_v1.NewHealthClient(cluster.Client().Conn()).Watch(ctx, new(grpc_health_v1.HealthCheckRequest))
	if err == nil {
		_, err = watch.Recv()
	}
	if err != nil {
		t.Fatal(err)
	}
	if err := cluster.Nodes[0].Close(); err != nil || ctx.Err() != nil {
		t.Errorf("the node stopped with %v, and the watch had ended with %v", err, ctx.Err())
	}
}
