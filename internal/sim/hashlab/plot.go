package hashlab

import (
	"fmt"
	"slices"

	"github.com/placer/placer/internal/sim/chart"
)

// Figure draws a panel for each experiment. A whisker spans all trials, cut
// off near zero, or two standard errors each way where a trial is a yes or a no.
func Figure(results []Result) *chart.Figure {
	var sets []string
	for _, r := range results {
		if !slices.Contains(sets, string(r.Keys)) {
			sets = append(sets, string(r.Keys))
		}
	}
	figure := new(chart.Figure)
	for _, r := range results {
		panel := figure.Panel(fmt.Sprintf("%s: %d keys, %d trials", r.Experiment, r.Size, r.Trials),
			chart.Axis{Categories: sets}, chart.Axis{Label: r.Measure, Log: !r.YesOrNo()})
		panel.Reference = r.Ideal
		point := chart.Point{X: float64(slices.Index(sets, string(r.Keys))), Y: r.Mean, Low: max(r.Min, min(r.Mean, r.Ideal/30)), High: r.Max}
		if r.YesOrNo() {
			point.Low, point.High = max(r.Mean-2*r.Error, 0), r.Mean+2*r.Error
		}
		panel.Add(string(r.Family), chart.Style{Mark: chart.Dots}, point)
	}
	return figure
}
