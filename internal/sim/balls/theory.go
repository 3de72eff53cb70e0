package balls

import (
	"math"

	"github.com/placer/placer/placement"
)

// Term is the leading term of the papers' bound on the highest load, to which
// they add a constant. It is 0 where they give none.
func (e Experiment) Term() float64 {
	n, d := float64(e.Bins), float64(e.Choices)
	switch {
	case e.Bins < 16, e.Choices == 1 && e.Balls != e.Bins:
		return 0
	case e.Choices == 1:
		return math.Log(n) / math.Log(math.Log(n))
	case e.Layout == placement.Grouped:
		return math.Log2(math.Log2(n)) / (d * math.Log2(fibonacciGrowth(e.Choices)))
	default:
		return math.Log2(math.Log2(n)) / math.Log2(d)
	}
}

// fibonacciGrowth is φ_d, the root of x^d = x^(d−1) + … + 1, for d ≥ 2.
func fibonacciGrowth(d int) float64 {
	x := 2.0
	for range 100 {
		x = 2 - math.Pow(x, -float64(d))
	}
	return x
}

const (
	maxFluidLoad      = 64
	fluidStepsPerLoad = 200
	negligible        = 1e-9
)

// FluidLimit gives what [Loads.AtLeast] tends to under a fully random hash as
// the bins grow in number. It is nil beyond 64 balls for each bin.
func (e Experiment) FluidLimit() []float64 {
	duration := e.MeanLoad()
	if duration > maxFluidLoad {
		return nil
	}
	groups, slope := 1, e.sharedSlope
	if e.Layout == placement.Grouped {
		groups, slope = e.Choices, e.groupedSlope
	}
	// tail[load×groups + g] is the fraction of group g with at least that load.
	levels := int(duration+8*math.Sqrt(duration)) + 16
	tail := make([]float64, levels*groups)
	for g := range groups {
		tail[g] = 1
	}
	integrate(tail, slope, duration)

	var fractions []float64
	for load := 1; load < levels; load++ {
		sum := 0.0
		for _, fraction := range tail[load*groups:][:groups] {
			sum += fraction
		}
		if sum < negligible {
			break
		}
		fractions = append(fractions, sum/float64(groups))
	}
	return fractions
}

// sharedSlope: a bin reaches a load if the least of the choices is one below it.
func (e Experiment) sharedSlope(tail, slope []float64) {
	for i := 1; i < len(tail); i++ {
		slope[i] = math.Pow(tail[i-1], float64(e.Choices)) - math.Pow(tail[i], float64(e.Choices))
	}
}

// groupedSlope: a choice wins if those to its left are fuller, and those to its
// right no emptier. In tail those are the d − 1 entries before it.
func (e Experiment) groupedSlope(tail, slope []float64) {
	d := e.Choices
	for i := d; i < len(tail); i++ {
		slope[i] = float64(d) * (tail[i-d] - tail[i])
		for _, other := range tail[i-d+1 : i] {
			slope[i] *= other
		}
	}
}

// integrate advances y by the midpoint method.
func integrate(y []float64, slopeAt func(y, slope []float64), duration float64) {
	steps := math.Ceil(duration * fluidStepsPerLoad)
	step := duration / steps
	slope, middle := make([]float64, len(y)), make([]float64, len(y))
	for range int(steps) {
		slopeAt(y, slope)
		for i := range y {
			middle[i] = y[i] + slope[i]*step/2
		}
		slopeAt(middle, slope)
		for i := range y {
			y[i] += slope[i] * step
		}
	}
}

// Gap is the largest difference between two lists of fractions, the shorter
// of which goes on with zeros.
func Gap(a, b []float64) (gap float64) {
	if len(a) < len(b) {
		a, b = b, a
	}
	for i, fraction := range a {
		if i < len(b) {
			fraction -= b[i]
		}
		gap = max(gap, math.Abs(fraction))
	}
	return gap
}
