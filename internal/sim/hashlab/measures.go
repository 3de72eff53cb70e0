package hashlab

import (
	"math"
	"slices"
)

// cuckooFails returns 1 if the keys do not fit two tables of twice their number.
func cuckooFails(t trial) float64 {
	if cuckooFits(t.hashes(0), t.hashes(1), 2*t.size) {
		return 0
	}
	return 1
}

// cuckooFits is exact: keys are edges between cells, and they fit unless some
// connected part has more edges than cells.
func cuckooFits(left, right []uint64, cells int) bool {
	// A cell that is not a root holds its parent + 1.
	const roomy, full = 0, -1
	parts := make([]int32, 2*cells)
	root := func(cell int32) int32 {
		for parts[cell] > 0 {
			parent := parts[cell] - 1
			if parts[parent] > 0 {
				parts[cell] = parts[parent]
			}
			cell = parent
		}
		return cell
	}
	for i := range left {
		a, b := root(int32(scale(left[i], cells))), root(int32(cells)+int32(scale(right[i], cells)))
		switch {
		case parts[a] == full && parts[b] == full:
			return false
		case a == b:
			parts[a] = full
		case parts[a] == roomy:
			parts[a] = b + 1
		default:
			parts[b] = a + 1
		}
	}
	return true
}

// edgeHasMinimum tells whether the smallest hash is among the first and last
// sixteenth of the keys, scaled so that a fair hash averages 1. A sketch would
// misjudge the similarity of that subset to the whole by the same factor.
func edgeHasMinimum(t trial) float64 {
	hashes, edge := t.hashes(0), t.size/16
	if at := slices.Index(hashes, slices.Min(hashes)); at < edge || at >= t.size-edge {
		return float64(t.size) / float64(2*edge)
	}
	return 0
}

const (
	bins      = 256
	binChance = 1.0 / bins
)

// deviations returns how far each bin's load is from the mean, in standard
// deviations of the binomial.
func deviations(t trial) (loads [bins]float64) {
	for _, hash := range t.hashes(0) {
		loads[scale(hash, bins)]++
	}
	for i := range loads {
		loads[i] = (loads[i] - float64(t.size)*binChance) / math.Sqrt(binVariance(t.size))
	}
	return loads
}

func binVariance(size int) float64 { return float64(size) * binChance * (1 - binChance) }

func worstBin(t trial) (worst float64) {
	for _, deviation := range deviations(t) {
		worst = max(worst, math.Abs(deviation))
	}
	return worst
}

// idealWorstBin takes the bins for independent and normal.
func idealWorstBin(int) (mean float64) {
	const step = 0.01
	for x := step / 2; x < 10; x += step {
		mean += (1 - math.Pow(math.Erf(x/math.Sqrt2), bins)) * step
	}
	return mean
}

func fourthMoment(t trial) float64 {
	sum := 0.0
	for _, deviation := range deviations(t) {
		sum += deviation * deviation * deviation * deviation
	}
	kurtosis := 3 + (1-6*binChance*(1-binChance))/binVariance(t.size)
	return sum / bins / kurtosis
}
