package router

import (
	"context"
	"encoding/json"

	"github.com/placer/placer/internal/directory"
	"github.com/placer/placer/internal/directory/record"
	"github.com/placer/placer/internal/rpc/peerpb"
	"github.com/placer/placer/placement"
)

// Service is the directory's part of the Peer service.
type Service struct {
	Home *directory.Home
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
