package api

import (
	"context"
	"errors"

	"github.com/placer/placer/cluster"
	"github.com/placer/placer/internal/rpcerr"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

// Recover implements PlacerService. It runs on nodes that have not joined too.
func (s Placer) Recover(ctx context.Context, in *placerv1.RecoverRequest) (*placerv1.RecoverResponse, error) {
	_, refusal := s.Registry.Refresh(ctx)
	if refusal == nil {
		select {
		case <-s.Joined:
			refusal = s.Home.CheckHeads(ctx)
		default:
			refusal = errors.New("this node is still joining")
		}
	}
	switch {
	case errors.Is(refusal, cluster.ErrWrongEtcd):
	case refusal != nil:
		return nil, rpcerr.Untouched(refusal)
	case !in.GetForce():
		return nil, rpcerr.Blocked("this node finds nothing wrong with its etcd; ask one that refuses it, " +
			"or pass --force if you have restored etcd and no node has noticed")
	}
	view, err := s.Registry.Recover(ctx)
	if errors.Is(err, cluster.ErrRejected) {
		return nil, rpcerr.Blocked("%v", err)
	}
	if err != nil {
		return nil, err
	}
	return &placerv1.RecoverResponse{Era: view.Era}, nil
}
