package node

import (
	"context"
	"time"

	"google.golang.org/grpc/health"
	"google.golang.org/grpc/health/grpc_health_v1"

	"github.com/placer/placer/internal/wait"
	"github.com/placer/placer/placement"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

const sicknessInterval = 250 * time.Millisecond

// healthService ends its watches when the node stops. They never end by
// themselves, and would use up the time that is meant for calls in flight.
type healthService struct {
	*health.Server
	stopping <-chan struct{}
}

type healthWatch struct {
	grpc_health_v1.Health_WatchServer
	ctx context.Context
}

func (w healthWatch) Context() context.Context { return w.ctx }

func (h healthService) Watch(in *grpc_health_v1.HealthCheckRequest, stream grpc_health_v1.Health_WatchServer) error {
	ctx, cancel := context.WithCancel(stream.Context())
	defer cancel()
	go func() {
		select {
		case <-h.stopping:
			cancel()
		case <-ctx.Done():
		}
	}()
	return h.Server.Watch(in, healthWatch{stream, ctx})
}

// followSickness has gRPC's health service say NOT_SERVING while the node is slow or its disk
// has failed, so that proxies prefer other nodes. It still answers every call.
func (n *Node) followSickness(ctx context.Context, self placement.NodeID) {
	for range wait.Every(ctx, sicknessInterval) {
		status := grpc_health_v1.HealthCheckResponse_SERVING
		if m := n.backend.Registry.View().Member(self); m != nil && !n.backend.Gossip.Health(m).Responsive() {
			status = grpc_health_v1.HealthCheckResponse_NOT_SERVING
		}
		for _, service := range []string{"", placerv1.PlacerService_ServiceDesc.ServiceName} {
			n.front.health.SetServingStatus(service, status)
		}
	}
}
