package balls

import (
	"math"
	"testing"

	"github.com/placer/placer/hashing"
	"github.com/placer/placer/internal/sim"
	"github.com/placer/placer/placement"
)

var layouts = []placement.Layout{placement.Shared, placement.Grouped}

func run(t *testing.T, trials int, experiments ...Experiment) []Result {
	t.Helper()
	config, progress := Config{experiments, trials, hashing.Seed{31: 1}}, new(sim.Progress)
	if err := config.Check(); err != nil {
		t.Fatal(err)
	}
	results, err := Run(t.Context(), config, progress)
	if err != nil || progress.Fraction() != 1 {
		t.Fatalf("seed 1: %v, at %v of the work", err, progress.Fraction())
	}
	return results
}

func TestFluidLimitHasTheKnownValues(t *testing.T) {
	for e, want := range map[Experiment][]float64{
		{Bins: 1, Balls: 1, Choices: 2, Layout: placement.Shared}:  {.7616, .2295, .0089},
		{Bins: 1, Balls: 1, Choices: 2, Layout: placement.Grouped}: {.7717, .2238, .0045},
		{Bins: 2, Balls: 1, Choices: 1, Layout: placement.Grouped}: {.3935, .0902, .0144, .0018, .0002}, // Poisson
	} {
		if got := e.FluidLimit(); Gap(got, want) > 0.00006 {
			t.Errorf("%+v: got %.5f, want %v", e, got, want)
		}
	}
}

func TestTerms(t *testing.T) {
	for e, want := range map[Experiment]float64{
		{Bins: 1 << 16, Choices: 2, Layout: placement.Shared}:  4,
		{Bins: 1 << 16, Choices: 4, Layout: placement.Shared}:  2,
		{Bins: 1 << 16, Choices: 2, Layout: placement.Grouped}: 2 / math.Log2(math.Phi),
		{Bins: 1 << 16, Choices: 4, Layout: placement.Grouped}: 1 / math.Log2(1.927561975),
	} {
		if got := e.Term(); math.Abs(got-want) > 1e-6 {
			t.Errorf("%+v: got %v, want %v", e, got, want)
		}
	}
}

func TestTabulationMeetsTheFluidLimit(t *testing.T) {
	const bins = 100_003
	sets := []sim.KeySet{sim.Random, sim.Dense, sim.Cube}
	if testing.Short() {
		sets = sets[2:]
	}
	var experiments []Experiment
	for _, keys := range sets {
		for d := 1; d <= 4; d++ {
			for _, layout := range layouts {
				experiments = append(experiments, Experiment{bins, bins, d, layout, keys})
			}
		}
	}
	for _, r := range run(t, 8, experiments...) {
		if gap := Gap(r.Tabulation.AtLeast(), r.FluidLimit()); gap > 0.0015 {
			t.Errorf("%+v: %.4f is %.4f from the fluid limit", r.Experiment, r.Tabulation.AtLeast(), gap)
		}
		if got, random := r.Tabulation.Max(), r.Random.Max(); math.Abs(got-random) > 1 || r.Choices > 1 && got > r.Term()+2 {
			t.Errorf("%+v: the highest load is %v; fully random gives %v, and the term is %v", r.Experiment, got, random, r.Term())
		}
	}
}

func TestOnlyOneChoiceFallsBehindAsBallsPileUp(t *testing.T) {
	results := run(t, 2, Experiment{100, 1_000_000, 1, placement.Shared, sim.Dense}, Experiment{100, 1_000_000, 2, placement.Shared, sim.Dense})
	if one, two := results[0].Tabulation.Max()-10_000, results[1].Tabulation.Max()-10_000; one < 100 || two > 4 {
		t.Errorf("the fullest bin is %v over the mean with one choice, and %v with two", one, two)
	}
	sum := 0.0
	for _, fraction := range results[0].Tabulation.AtLeast() {
		sum += fraction
	}
	if math.Abs(sum-10_000) > 1e-6 {
		t.Errorf("the fractions add up to a mean load of %v", sum)
	}
}

func TestTheLowerBoundNeedsItsRareTables(t *testing.T) {
	results := run(t, 4, Experiment{1 << 16, 1 << 16, 2, placement.Grouped, sim.Product}, Experiment{1 << 16, 1 << 16, 2, placement.Grouped, sim.Unlucky})
	if usual, unlucky := results[0].Tabulation.Worst, results[1].Tabulation.Max(); usual > 4 || unlucky < 12 {
		t.Errorf("the highest load is %v with usual tables, and %v with unlucky ones", usual, unlucky)
	}
}
