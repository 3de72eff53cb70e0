package peer

import (
	"context"
	"encoding/json"
	"errors"

	"google.golang.org/protobuf/proto"

	"github.com/placer/placer/internal/directory"
	"github.com/placer/placer/internal/peerpb"
	"github.com/placer/placer/internal/record"
	"github.com/placer/placer/internal/rpcerr"
	"github.com/placer/placer/placement"
)

// Service is the directory's part of the Peer service.
type Service struct {
	Home *directory.Home
}

// Propose plans a request, and leaves its txn to the caller.
func (s *Service) Propose(ctx context.Context, wire *peerpb.ProposeRequest) (*peerpb.ProposeResponse, error) {
	s.Home.Conclude(wire.GetCommitted(), true)
	request, err := decodeRequest(wire.GetRequest())
	if err != nil {
		return nil, rpcerr.Invalid("%v", err)
	}
	results := make([]directory.Result, len(request.Items))
	txn, version, err := s.Home.Propose(ctx, wire.GetId(), request, directory.Places(len(results)), results)
	if errors.Is(err, directory.ErrBusy) {
		return new(peerpb.ProposeResponse), nil
	}
	if err != nil {
		return nil, err
	}
	encoded, err := proto.Marshal(txn)
	return &peerpb.ProposeResponse{Response: encodeResults(results, version), Txn: encoded}, err
}

// Conclude hears what became of a proposal.
func (s *Service) Conclude(_ context.Context, wire *peerpb.ConcludeRequest) (*peerpb.ConcludeResponse, error) {
	s.Home.Conclude(wire.GetId(), wire.GetCommitted())
	return new(peerpb.ConcludeResponse), nil
}

// Tally serves exact sums from this node's own memory.
func (s *Service) Tally(ctx context.Context, request *peerpb.TallyRequest) (*peerpb.TallyResponse, error) {
	summaries, err := s.Home.Summaries(ctx, Partitions(request.GetPartitions()))
	if err != nil {
		return nil, err
	}
	encoded, err := json.Marshal(summaries)
	return &peerpb.TallyResponse{Tallies: encoded}, err
}

// Summaries returns every partition's exact sum, and the sum of those.
func (r *Router) Summaries(ctx context.Context) (each []directory.Summary, total record.Tally, err error) {
	all := r.All()
	each = make([]directory.Summary, len(all))
	err = r.ToHomes(ctx, all, func(ctx context.Context, t Target) error {
		response, err := t.Tally(ctx, &peerpb.TallyRequest{Partitions: t.Numbers()})
		if err != nil {
			return err
		}
		var summaries []directory.Summary
		if err := json.Unmarshal(response.GetTallies(), &summaries); err != nil {
			return err
		}
		if len(summaries) != len(t.Partitions) {
			return errRagged
		}
		for i, p := range t.Partitions {
			each[p] = summaries[i]
		}
		return nil
	})
	for _, summary := range each {
		total.Add(summary.Tally)
	}
	return each, total, err
}

// ToHome is [Router.ToHomes] for one partition.
func (r *Router) ToHome(ctx context.Context, p placement.Partition, work func(context.Context, Target) error) error {
	return r.ToHomes(ctx, []placement.Partition{p}, work)
}
