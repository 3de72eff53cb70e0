package node

import (
	"context"

	"github.com/placer/placer/cluster"
	"github.com/placer/placer/internal/directory/router"
	"github.com/placer/placer/internal/rpc/peerpb"
)

// lastMapService tells a node that is about to recover etcd what this one remembers.
type lastMapService struct{ registry *cluster.Registry }

func (s lastMapService) GetLastMap(context.Context, *peerpb.Nothing) (*peerpb.LastMap, error) {
	encoded, err := s.registry.LastMap()
	return &peerpb.LastMap{Map: encoded}, err
}

// othersMaps returns the last maps of the nodes that answer. It works before this node has joined.
func (n *Node) othersMaps(ctx context.Context) [][]byte {
	links := router.NewLinks(n.backend.Registry, n.credentials.forPeers())
	defer func() { _ = links.Close() }() // nothing was written
	return links.LastMaps(ctx)
}
