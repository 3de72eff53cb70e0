// Package balls throws balls into bins, each into the emptiest of d choices,
// with tabulation and with a fully random hash.
package balls

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"sync"

	"github.com/placer/placer/hashing"
	"github.com/placer/placer/internal/sim"
	"github.com/placer/placer/placement"
)

// The limits of a run.
const (
	MaxBins        = 1 << 22
	MaxExperiments = 1024

	maxChoices  = 8
	maxMeanLoad = 1 << 20
	maxTrials   = 1_000_000
	// trialOverhead is about what filling the tables costs, in balls.
	trialOverhead = 50_000
)

// Experiment is one setting.
type Experiment struct {
	Bins, Balls int64
	Choices     int
	Layout      placement.Layout
	Keys        sim.KeySet
}

// MeanLoad is the number of balls for each bin.
func (e Experiment) MeanLoad() float64 { return float64(e.Balls) / float64(e.Bins) }

func (e Experiment) check() error {
	err := cmp.Or(
		sim.CheckRange("bins", e.Bins, 1, MaxBins),
		sim.CheckRange("balls", e.Balls, 1, sim.MaxKeys),
		sim.CheckRange("choices", e.Choices, 1, maxChoices),
		sim.CheckName("layout", e.Layout, []placement.Layout{placement.Shared, placement.Grouped}),
		sim.CheckName("keys", e.Keys, sim.KeySets))
	switch {
	case err != nil:
		return err
	case e.Layout == placement.Grouped && e.Bins < int64(e.Choices):
		return fmt.Errorf("%d groups need as many bins, not %d", e.Choices, e.Bins)
	case e.MeanLoad() > maxMeanLoad:
		return fmt.Errorf("that is %.0f balls for each bin, and the limit is %d", e.MeanLoad(), maxMeanLoad)
	}
	return nil
}

// Config is a run: the same trials of each experiment.
type Config struct {
	Experiments []Experiment
	Trials      int
	Seed        hashing.Seed
}

// Check reports the first thing that is wrong with c.
func (c Config) Check() error {
	if err := sim.CheckRange("trials", c.Trials, 1, maxTrials); err != nil {
		return err
	}
	steps := 0.0
	for _, e := range c.Experiments {
		if err := e.check(); err != nil {
			return err
		}
		steps += 2 * float64(c.Trials) * float64(e.work())
	}
	return sim.CheckWork(steps, "use fewer balls, trials or settings")
}

func (e Experiment) work() int64 { return e.Balls + e.Bins/8 + trialOverhead }

// Result is an experiment's outcome under both hashes.
type Result struct {
	Experiment
	Tabulation, Random Loads
}

// Loads sums up the bins of all trials.
type Loads struct {
	trials, maxSum int64
	// bins counts the bins that ended with each load.
	bins map[int]int64
	// Worst is the highest load in any trial.
	Worst int
}

// Max is the mean over trials of the highest load.
func (l Loads) Max() float64 { return float64(l.maxSum) / float64(l.trials) }

// AtLeast gives the fractions of bins with load ≥ 1, ≥ 2, … up to Worst.
func (l Loads) AtLeast() []float64 {
	fractions := make([]float64, l.Worst)
	var count int64
	for load := l.Worst; load > 0; load-- {
		count += l.bins[load]
		fractions[load-1] = float64(count)
	}
	for i := range fractions {
		fractions[i] /= float64(count + l.bins[0])
	}
	return fractions
}

// add counts one trial, whose histogram starts at the load lowest.
func (l *Loads) add(lowest int, histogram []int64) {
	if l.bins == nil {
		l.bins = map[int]int64{}
	}
	for i, count := range histogram {
		l.bins[lowest+i] += count
	}
	highest := lowest + len(histogram) - 1
	l.trials, l.maxSum, l.Worst = l.trials+1, l.maxSum+int64(highest), max(l.Worst, highest)
}

// Run returns a result for each experiment of a checked Config.
func Run(ctx context.Context, c Config, progress *sim.Progress) ([]Result, error) {
	results := make([]Result, len(c.Experiments))
	for i, e := range c.Experiments {
		results[i].Experiment = e
		progress.Expect(2 * int64(c.Trials) * e.work())
	}
	var mu sync.Mutex
	err := sim.Parallel(ctx, len(results)*c.Trials*2, func(ctx context.Context, task int) error {
		result, seed := &results[task/2/c.Trials], sim.Derive(c.Seed, "balls", task/2%c.Trials)
		into, source := &result.Tabulation, tabulated
		if task%2 == 1 {
			into, source = &result.Random, fullyRandom
		}
		loads, err := result.throw(ctx, source(result.Experiment, seed), progress)
		if err != nil {
			return err
		}
		lowest := slices.Min(loads)
		histogram := make([]int64, slices.Max(loads)-lowest+1)
		for _, load := range loads {
			histogram[load-lowest]++
		}
		progress.Advance(result.work() - result.Balls)
		mu.Lock()
		defer mu.Unlock()
		into.add(int(lowest), histogram)
		return nil
	})
	return results, err
}
