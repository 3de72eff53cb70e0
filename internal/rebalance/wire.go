package rebalance

import (
	"context"
	"encoding/json"

	"google.golang.org/grpc"

	"github.com/placer/placer/internal/rpc"
	"github.com/placer/placer/internal/rpc/peerpb"
	"github.com/placer/placer/placement"
)

// Nodes of successive releases exchange this package's request and response
// types as JSON, so their fields are only ever added to.

type none struct{}

type peerCall func(context.Context, *peerpb.Document, ...grpc.CallOption) (*peerpb.Document, error)

func call[Out any](ctx context.Context, method peerCall, in any) (out Out, err error) {
	encoded, err := json.Marshal(in)
	if err != nil {
		return out, err
	}
	answer, err := method(ctx, &peerpb.Document{Json: encoded})
	if err != nil {
		return out, err
	}
	err = json.Unmarshal(answer.GetJson(), &out)
	return out, err
}

func serve[In, Out any](ctx context.Context, request *peerpb.Document, handle func(context.Context, In) (Out, error)) (*peerpb.Document, error) {
	var in In
	if err := json.Unmarshal(request.GetJson(), &in); err != nil {
		return nil, rpc.Invalid("%v", err)
	}
	out, err := handle(ctx, in)
	if err != nil {
		return nil, err
	}
	encoded, err := json.Marshal(out)
	return &peerpb.Document{Json: encoded}, err
}

// PeerService is the rebalancer's part of the Peer service.
type PeerService struct{ Rebalancer *Rebalancer }

// PlanRound runs one round of the planner on this node's records.
func (s *PeerService) PlanRound(ctx context.Context, in *peerpb.Document) (*peerpb.Document, error) {
	return serve(ctx, in, s.Rebalancer.dispatcher.planRound)
}

// Assign replaces what is planned for some partitions.
func (s *PeerService) Assign(ctx context.Context, in *peerpb.Document) (*peerpb.Document, error) {
	return serve(ctx, in, s.Rebalancer.dispatcher.assign)
}

// Lease hands tasks to a mover.
func (s *PeerService) Lease(ctx context.Context, in *peerpb.Document) (*peerpb.Document, error) {
	return serve(ctx, in, s.Rebalancer.dispatcher.lease)
}

// Settle records a mover's answers.
func (s *PeerService) Settle(ctx context.Context, in *peerpb.Document) (*peerpb.Document, error) {
	return serve(ctx, in, s.Rebalancer.dispatcher.settle)
}

// Release ends handouts.
func (s *PeerService) Release(ctx context.Context, in *peerpb.Document) (*peerpb.Document, error) {
	return serve(ctx, in, s.Rebalancer.dispatcher.release)
}

// Backlog says what is left to do in some partitions.
func (s *PeerService) Backlog(ctx context.Context, in *peerpb.Document) (*peerpb.Document, error) {
	return serve(ctx, in, s.Rebalancer.dispatcher.backlog)
}

// Progress has this node coordinate, and say what it finds.
func (s *PeerService) Progress(ctx context.Context, in *peerpb.Document) (*peerpb.Document, error) {
	return serve(ctx, in, s.Rebalancer.coordinator.progress)
}

// Survival says how well some partitions' objects are kept.
func (s *PeerService) Survival(ctx context.Context, in *peerpb.Document) (*peerpb.Document, error) {
	return serve(ctx, in, s.Rebalancer.survival)
}

func (d *dispatcher) checkPartitions(partitions ...placement.Partition) error {
	for _, p := range partitions {
		if p < 0 || int(p) >= len(d.queues) {
			return rpc.Invalid("there is no partition %d", p)
		}
	}
	return nil
}
