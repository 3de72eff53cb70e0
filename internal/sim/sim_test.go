package sim

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"testing"

	"github.com/placer/placer/hashing"
)

func TestKeySetsAreDistinctAndSmallEnough(t *testing.T) {
	const n = 5000
	for _, set := range KeySets {
		for _, size := range []int64{n, MaxKeys} {
			key, seen := set.Generator(hashing.Seed{}, size), map[uint64]bool{}
			for i := uint64(size - n); i < uint64(size); i++ {
				if seen[key(i)] = true; key(i) >= 1<<61-1 {
					t.Fatalf("%s: key %d is %#x", set, i, key(i))
				}
			}
			if want := map[bool]int{false: n, true: n/16 + 1}[set == Unlucky]; len(seen) != want {
				t.Errorf("%s of %d: %d distinct keys, want %d", set, size, len(seen), want)
			}
		}
	}
}

func TestKeySetsHaveTheirShape(t *testing.T) {
	for _, c := range []struct {
		set     KeySet
		n       int64
		lastKey uint64
	}{
		{Dense, 1000, 999}, {Cube8, 1 << 24, 0x0707070707070707}, {Cube, 1 << 20, 0x1f1f1f1f}, {Cube3, 1000, 0x090909},
		{Cube3, 1 << 27, 0x01ff01ff01ff}, {Product, 64, 0x0301010101}, {Unlucky, 64, 0x0300000000},
	} {
		if got := c.set.Generator(hashing.Seed{}, c.n)(uint64(c.n - 1)); got != c.lastKey {
			t.Errorf("%s of %d ends with %#x, want %#x", c.set, c.n, got, c.lastKey)
		}
	}
}

func TestParallelRunsEachTaskOnceOrStops(t *testing.T) {
	runs := make([]int, 1000)
	err := Parallel(t.Context(), len(runs), func(_ context.Context, i int) error { runs[i]++; return nil })
	if err != nil || slices.Min(runs) != 1 || slices.Max(runs) != 1 {
		t.Errorf("%v; tasks ran from %d to %d times", err, slices.Min(runs), slices.Max(runs))
	}

	failure := errors.New("failure")
	var started atomic.Int64
	err = Parallel(t.Context(), 1_000_000, func(ctx context.Context, i int) error {
		if started.Add(1); i == 0 {
			return failure
		}
		<-ctx.Done()
		return nil
	})
	if !errors.Is(err, failure) || started.Load() > 1000 {
		t.Errorf("%v after %d tasks", err, started.Load())
	}
}
