package api

import (
	"github.com/placer/placer/cluster"
	"github.com/placer/placer/internal/directory/record"
	"github.com/placer/placer/placement"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

// DescribeNodes gives the nodes and the imbalance as GetStatus would, from sums that the caller has already.
func (b *Backend) DescribeNodes(view *cluster.View, total *record.Tally) (nodes []*placerv1.Node, _ float64) {
	for i := range view.Members {
		if m := &view.Members[i]; m.State != placement.Removed {
			nodes = append(nodes, b.describe(m, total))
		}
	}
	return nodes, imbalance(nodes)
}
