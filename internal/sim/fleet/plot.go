package fleet

import (
	"slices"

	"github.com/placer/placer/internal/sim/chart"
)

// curvePoints is the most nodes that a curve shows.
const curvePoints = 100

// Figure draws the nodes' fills, and the imbalance at each stage.
func Figure(results []Result) *chart.Figure {
	figure := new(chart.Figure)
	curves := figure.Panel("Fill of each node", chart.Axis{Label: "nodes, emptiest first"}, chart.Axis{Label: "fill over the cluster's"})
	stages := figure.Panel("Excess of the fullest node", chart.Axis{Categories: []string{"filled", "after a join", "after a loss"}},
		chart.Axis{Label: "per cent", Log: true})
	for _, r := range results {
		fills := slices.Sorted(slices.Values(r.fills))
		points := min(len(fills), curvePoints)
		for i := range points {
			node := i * (len(fills) - 1) / max(points-1, 1)
			curves.Add(string(r.Scheme), chart.Style{Mark: chart.Solid}, chart.At(float64(node+1), fills[node]))
		}
		for stage, c := range []*Change{{Imbalance: r.Imbalance}, r.Join, r.Loss} {
			if c != nil {
				stages.Add(string(r.Scheme), chart.Style{Mark: chart.Dots}, chart.At(float64(stage), 100*(c.Imbalance-1)))
			}
		}
	}
	return figure
}
