package hashlab

import (
	"math"
	"math/big"
	"math/rand/v2"
	"testing"

	"github.com/placer/placer/hashing"
	"github.com/placer/placer/internal/sim"
)

// run returns the results by family.
func run(t *testing.T, e Experiment, keys sim.KeySet, size, trials int, families ...Family) map[Family]Result {
	t.Helper()
	config, progress := Config{[]Experiment{e}, []sim.KeySet{keys}, families, size, trials, hashing.Seed{31: 1}}, new(sim.Progress)
	if err := config.Check(); err != nil {
		t.Fatal(err)
	}
	results, err := Run(t.Context(), config, progress)
	if err != nil || progress.Fraction() != 1 {
		t.Fatalf("seed 1: %v, at %v of the work", err, progress.Fraction())
	}
	byFamily := map[Family]Result{}
	for _, r := range results {
		byFamily[r.Family] = r
	}
	return byFamily
}

// The table is as full as with a million keys in 2^21 cells.
func TestProbingCostsTheSameOnStructuredKeys(t *testing.T) {
	if ideal := idealProbes(1_000_000); math.Abs(ideal-3.28) > 0.005 {
		t.Errorf("theory gives %v probes", ideal)
	}
	for _, keys := range []sim.KeySet{sim.Random, sim.Dense, sim.Cube} {
		for family, r := range run(t, Probing, keys, 15_625, 20, Families...) {
			steady := math.Abs(r.Mean-3.28) < 0.04 && r.Max < 3.6
			if want := family != MultiplyShift || keys == sim.Random; steady != want {
				t.Errorf("%+v", r)
			}
		}
	}
}

func TestCuckooFailsRarelyButMoreOnTheCube(t *testing.T) {
	results := run(t, Cuckoo, sim.Cube3, 4096, 400, Tabulation, FullyRandom)
	if hard, random := results[Tabulation].Mean, results[FullyRandom].Mean; hard > 0.1 || hard <= random || random > 0.005 {
		t.Errorf("tabulation fails in %v of trials, and fully random in %v", hard, random)
	}
}

func TestCuckooFitsAgreesWithTryingEverything(t *testing.T) {
	const cells, keys = 4, 6
	random := rand.New(rand.NewPCG(1, 0))
	for range 2000 {
		var sides [2][keys]uint64
		for i := range keys {
			sides[0][i], sides[1][i] = random.Uint64(), random.Uint64()
		}
		want := false
		for choice := range 1 << keys {
			var taken [2][cells]bool
			fits := true
			for i := range keys {
				cell := &taken[choice>>i&1][scale(sides[choice>>i&1][i], cells)]
				fits, *cell = fits && !*cell, true
			}
			want = want || fits
		}
		if got := cuckooFits(sides[0][:], sides[1][:], cells); got != want {
			t.Fatalf("seed 1: %x: got %v", sides, got)
		}
	}
}

func TestOnlyMultiplyShiftIsBiasedOnAnInterval(t *testing.T) {
	if testing.Short() {
		t.Skip("thousands of tables are slow to fill under the race detector")
	}
	for family, r := range run(t, Minwise, sim.Dense, 512, 3000, Families...) {
		if fair := math.Abs(r.Mean-1) < 3*r.Error; fair == (family == MultiplyShift) {
			t.Errorf("%+v", r)
		}
	}
}

func TestBinLoadsAreConcentrated(t *testing.T) {
	for _, e := range []Experiment{Concentration, Moment} {
		for family, r := range run(t, e, sim.Dense, 1<<14, 100, Families...) {
			near := math.Abs(r.Mean/r.Ideal-1) < 0.1 && r.Max < 3*r.Ideal
			if near == (family == MultiplyShift) {
				t.Errorf("%+v", r)
			}
		}
	}
}

func TestPolynomialIsExact(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 0))
	for i := range uint64(1000) {
		// Values near the prime are the ones that would overflow.
		draw := func() uint64 { return mersenne61 - 1 - random.Uint64N(mersenne61)>>(i%64) }
		coefficients, x, want := [5]uint64{draw(), draw(), draw(), draw(), draw()}, draw(), new(big.Int)
		for _, c := range coefficients {
			want.Mul(want, new(big.Int).SetUint64(x)).Add(want, new(big.Int).SetUint64(c)).Mod(want, big.NewInt(mersenne61))
		}
		if got := evaluate(&coefficients, x); got != want.Uint64() {
			t.Fatalf("%d at %d = %d, want %d", coefficients, x, got, want)
		}
	}
}
