package api

import (
	"context"

	placerv1 "github.com/placer/placer/proto/placer/v1"
)

// GetCluster implements PlacerService. It needs no etcd, and runs on nodes that have not joined too.
func (s Placer) GetCluster(context.Context, *placerv1.GetClusterRequest) (*placerv1.GetClusterResponse, error) {
	answer := &placerv1.GetClusterResponse{Name: s.Cluster}
	if view := s.Registry.LastKnown(); view != nil {
		answer.Id = view.ID
	}
	return answer, nil
}
