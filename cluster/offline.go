package cluster

import (
	"context"

	"github.com/placer/placer/internal/etcd"
	"github.com/placer/placer/placement"
)

// LastKnown is [Registry.View] or, before etcd has answered, the map in the data
// dir. That is good for finding nodes and candidates, and permits no change. It
// is nil if the node has never joined.
func (r *Registry) LastKnown() *View {
	if view := r.View(); view != nil {
		return view
	}
	return r.saved()
}

func (m *storedMap) view() *View {
	if m == nil {
		return nil
	}
	topology, err := placement.NewTopology(m.Placement())
	if err != nil {
		return nil // a map is validated when it is read
	}
	return &View{Map: m.Map, Topology: topology}
}

// Identity returns this node's, as [Member] has it.
func (r *Registry) Identity() string { return r.dir.who().Node }

// Ping reports whether etcd has a quorum and answers.
func (r *Registry) Ping(ctx context.Context) error {
	if _, err := r.etcd.Get(ctx, r.nonceKey()); err != nil {
		return etcd.NoAnswer(r.etcd, err)
	}
	return nil
}
