package balls

import (
	"fmt"
	"slices"

	"github.com/placer/placer/internal/sim/chart"
)

// Figure draws the highest load against the bins if they vary, or else against
// the balls. If neither does, it draws the loads beside their fluid limit.
func Figure(results []Result) *chart.Figure {
	varies := func(of func(Result) int64) bool {
		return slices.ContainsFunc(results, func(r Result) bool { return of(r) != of(results[0]) })
	}
	byBins, byBalls := varies(func(r Result) int64 { return r.Bins }), varies(func(r Result) int64 { return r.Balls })
	figure := new(chart.Figure)
	for _, r := range results {
		title, name := fmt.Sprintf("%s, %s keys", r.Layout, r.Keys), fmt.Sprint("d = ", r.Choices)
		switch {
		case byBins:
			if !byBalls || r.Balls%r.Bins != 0 {
				title += fmt.Sprintf(", %d balls", r.Balls)
			} else if r.Balls > r.Bins {
				title += fmt.Sprintf(", %d balls a bin", r.Balls/r.Bins)
			}
			panel := figure.Panel(title, chart.Axis{Label: "bins", Log: true}, chart.Axis{Label: "highest load"})
			addMaxima(panel, name, r, float64(r.Bins), 0)
			if term := r.Term(); term > 0 && r.Balls == r.Bins {
				panel.Add(name, chart.Style{Mark: chart.Dotted, Meaning: "leading term"}, chart.At(float64(r.Bins), term))
			}
		case byBalls:
			panel := figure.Panel(title, chart.Axis{Label: "balls a bin", Log: true}, chart.Axis{Label: "highest load less the mean", Log: true})
			addMaxima(panel, name, r, r.MeanLoad(), r.MeanLoad())
		default:
			panel := figure.Panel(title, chart.Axis{Label: "load"}, chart.Axis{Label: "bins with that load or more", Log: true})
			addTail(panel, name, chart.Style{Mark: chart.Dots, Meaning: "tabulation"}, r.Tabulation.AtLeast())
			addTail(panel, name, chart.Style{Mark: chart.Dotted, Meaning: "fluid limit"}, r.FluidLimit())
		}
	}
	return figure
}

func addMaxima(panel *chart.Panel, name string, r Result, x, less float64) {
	panel.Add(name, chart.Style{Mark: chart.Solid, Meaning: "tabulation"}, chart.At(x, r.Tabulation.Max()-less))
	panel.Add(name, chart.Style{Mark: chart.Dashed, Meaning: "fully random"}, chart.At(x, r.Random.Max()-less))
}

func addTail(panel *chart.Panel, name string, style chart.Style, atLeast []float64) {
	for i, fraction := range atLeast {
		if i+1 == len(atLeast) || atLeast[i+1] < 1 {
			panel.Add(name, style, chart.At(float64(i+1), fraction))
		}
	}
}
