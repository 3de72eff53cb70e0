package api

import (
	"context"
	"slices"

	"github.com/placer/placer/cluster"
	"github.com/placer/placer/internal/node/conditions"
	"github.com/placer/placer/placement"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

// GetProgress implements RebalanceService.
func (s Rebalance) GetProgress(ctx context.Context, _ *placerv1.GetProgressRequest) (*placerv1.GetProgressResponse, error) {
	p, err := s.Rebalancer.Progress(ctx)
	if err != nil {
		return nil, err
	}
	// The facts may cost a reading of every record, so they are left out where they could add nothing.
	leaving := slices.ContainsFunc(s.Registry.View().Members, func(m cluster.Member) bool {
		return m.State == placement.Draining || m.State == placement.Active && !s.Gossip.Load(&m).Alive
	})
	if moving := p.GetObjects()+p.GetDrops() > 0 && !p.GetStuck(); moving || !leaving && len(p.GetBlockers()) == 0 {
		return p, nil
	}
	facts, err := s.Facts(ctx)
	if err != nil {
		return nil, err
	}
	return conditions.AddToProgress(facts, p), nil
}
