// Package hashlab repeats the experiments of Pătraşcu and Thorup's "The Power
// of Simple Tabulation Hashing" on the product's tabulation and its rivals.
package hashlab

import (
	"cmp"
	"context"
	"math"
	"slices"

	"github.com/placer/placer/hashing"
	"github.com/placer/placer/internal/sim"
)

// Experiment names what is measured.
type Experiment string

// The experiments.
const (
	Probing       Experiment = "probing"
	Cuckoo        Experiment = "cuckoo"
	Minwise       Experiment = "minwise"
	Concentration Experiment = "concentration"
	Moment        Experiment = "moment"
)

// Experiments lists them all.
var Experiments = []Experiment{Probing, Cuckoo, Minwise, Concentration, Moment}

// KeySets lists the sets whose keys are distinct.
var KeySets = []sim.KeySet{sim.Random, sim.Dense, sim.Cube, sim.Cube3, sim.Cube8, sim.Product}

const (
	minSize, maxSize = 16, 1 << 22
	maxTrials        = 1_000_000
	// trialOverhead is about what drawing a function costs, in keys.
	trialOverhead = 10_000
)

// method is how an experiment is done.
type method struct {
	measure      string
	size, trials int
	// yesOrNo marks a trial that has two outcomes, so that only the mean says much.
	yesOrNo bool
	ideal   func(size int) float64
	run     func(trial) float64
}

var methods = map[Experiment]method{
	Probing:       {"probes an update", 1_000_000, 10, false, idealProbes, probes},
	Cuckoo:        {"failure rate", 1 << 15, 1000, true, constant(0), cuckooFails},
	Minwise:       {"chance over the fair one", 1000, 10_000, true, constant(1), edgeHasMinimum},
	Concentration: {"worst bin, in deviations", 1 << 16, 500, false, idealWorstBin, worstBin},
	Moment:        {"over the binomial's", 1 << 16, 500, false, constant(1), fourthMoment},
}

func constant(value float64) func(int) float64 { return func(int) float64 { return value } }

// Config is a run: each experiment on each key set with each family.
type Config struct {
	Experiments []Experiment
	Keys        []sim.KeySet
	Families    []Family
	// Size is the number of keys. It and Trials are 0 for each experiment's own.
	Size, Trials int
	Seed         hashing.Seed
}

func (c Config) method(e Experiment) method {
	m := methods[e]
	m.size, m.trials = cmp.Or(c.Size, m.size), cmp.Or(c.Trials, m.trials)
	return m
}

func (c Config) work(e Experiment) int64 {
	m := c.method(e)
	return int64(len(c.Keys)*len(c.Families)) * int64(m.trials) * int64(m.size+trialOverhead)
}

// Check reports the first thing that is wrong with c.
func (c Config) Check() error {
	var err error
	for _, keys := range c.Keys {
		err = cmp.Or(err, sim.CheckName("keys", keys, KeySets))
	}
	for _, family := range c.Families {
		err = cmp.Or(err, sim.CheckName("hash", family, Families))
	}
	steps := 0.0
	for _, e := range c.Experiments {
		m := c.method(e)
		err = cmp.Or(err, sim.CheckName("the experiment", e, Experiments),
			sim.CheckRange("size", m.size, minSize, maxSize), sim.CheckRange("trials", m.trials, 1, maxTrials))
		steps += float64(c.work(e))
	}
	return cmp.Or(err, sim.CheckWork(steps, "use fewer keys or trials"))
}

// Result sums up the trials of one experiment, key set and family.
type Result struct {
	Experiment Experiment `json:"experiment"`
	Keys       sim.KeySet `json:"keys"`
	Family     Family     `json:"hash"`
	Size       int        `json:"size"`
	Trials     int        `json:"trials"`
	Measure    string     `json:"measure"`
	// Ideal is what theory gives for a fully random hash and many keys.
	Ideal float64 `json:"ideal"`
	Mean  float64 `json:"mean"`
	// Error is the standard error of Mean.
	Error float64 `json:"error"`
	Min   float64 `json:"min"`
	Max   float64 `json:"max"`
}

// YesOrNo reports whether a trial has only two outcomes, which Min and Max then are.
func (r Result) YesOrNo() bool { return methods[r.Experiment].yesOrNo }

// trial is one draw of a function.
type trial struct {
	ctx    context.Context
	seed   hashing.Seed
	family Family
	// keys has size keys, and a few more for probing. Trials share it.
	keys []uint64
	size int
}

// hashes applies the trial's function number i to the keys.
func (t trial) hashes(i int) []uint64 {
	return t.family.hash(sim.Derive(t.seed, "function", i), t.keys)
}

// Run returns the results of a checked Config.
func Run(ctx context.Context, c Config, progress *sim.Progress) (results []Result, err error) {
	for _, e := range c.Experiments {
		progress.Expect(c.work(e))
	}
	for _, e := range c.Experiments {
		m := c.method(e)
		for _, set := range c.Keys {
			keys := makeKeys(c.Seed, e, set, m.size)
			values := make([]float64, len(c.Families)*m.trials)
			err := sim.Parallel(ctx, len(values), func(ctx context.Context, i int) error {
				values[i] = m.run(trial{ctx, sim.Derive(c.Seed, string(set), i%m.trials), c.Families[i/m.trials], keys, m.size})
				progress.Advance(int64(m.size + trialOverhead))
				return ctx.Err()
			})
			if err != nil {
				return nil, err
			}
			for i, family := range c.Families {
				r := Result{Experiment: e, Keys: set, Family: family, Size: m.size, Trials: m.trials, Measure: m.measure, Ideal: m.ideal(m.size)}
				r.summarize(values[i*m.trials:][:m.trials])
				results = append(results, r)
			}
		}
	}
	return results, nil
}

func makeKeys(seed hashing.Seed, e Experiment, set sim.KeySet, size int) []uint64 {
	if e == Probing {
		size = probingPool(size)
	}
	keys, key := make([]uint64, size), set.Generator(seed, int64(size))
	for i := range keys {
		keys[i] = key(uint64(i))
	}
	if e == Probing {
		sim.NewRandom(seed, "order", 0).Shuffle(size, func(i, j int) { keys[i], keys[j] = keys[j], keys[i] })
	}
	return keys
}

func (r *Result) summarize(values []float64) {
	n := float64(len(values))
	var sum, squares float64
	for _, value := range values {
		sum += value
	}
	for _, value := range values {
		squares += (value - sum/n) * (value - sum/n)
	}
	r.Mean, r.Error = sum/n, math.Sqrt(squares/max(n-1, 1)/n)
	r.Min, r.Max = slices.Min(values), slices.Max(values)
}
