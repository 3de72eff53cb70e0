// Package sim holds what placerctl's experiments share: seeds, key sets, and
// running trials on all cores. The experiments are in its sub-packages.
//
// A result depends on the seed alone. Each trial derives its own randomness,
// and results are combined in a fixed order or as integers.
package sim

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"runtime"
	"sync/atomic"

	"github.com/dustin/go-humanize"
	"golang.org/x/sync/errgroup"

	"github.com/placer/placer/hashing"
)

// Derive returns the seed for one purpose in one trial.
func Derive(seed hashing.Seed, purpose string, trial int) hashing.Seed {
	return sha256.Sum256(append(binary.BigEndian.AppendUint64(seed[:], uint64(trial)), purpose...))
}

// NewRandom returns a generator that stands for true randomness.
func NewRandom(seed hashing.Seed, purpose string, trial int) *rand.Rand {
	return rand.New(rand.NewChaCha8(Derive(seed, purpose, trial)))
}

// Mix is a fixed permutation that leaves no pattern in its output: the
// SplitMix64 finalizer.
func Mix(x uint64) uint64 {
	x = (x ^ x>>30) * 0xbf58476d1ce4e5b9
	x = (x ^ x>>27) * 0x94d049bb133111eb
	return x ^ x>>31
}

// Parallel runs tasks 0 to n−1 on all cores, and stops at the first error.
func Parallel(ctx context.Context, n int, task func(ctx context.Context, i int) error) error {
	group, ctx := errgroup.WithContext(ctx)
	var next atomic.Int64
	for range min(n, runtime.GOMAXPROCS(0)) {
		group.Go(func() (err error) {
			for i := next.Add(1) - 1; i < int64(n) && err == nil; i = next.Add(1) - 1 {
				if err = ctx.Err(); err == nil {
					err = task(ctx, int(i))
				}
			}
			return err
		})
	}
	return group.Wait()
}

// Progress counts work in any unit. It is safe for concurrent use.
type Progress struct{ done, total atomic.Int64 }

// Expect announces work.
func (p *Progress) Expect(work int64) { p.total.Add(work) }

// Advance counts finished work.
func (p *Progress) Advance(work int64) { p.done.Add(work) }

// Fraction returns how much of the announced work is done.
func (p *Progress) Fraction() float64 {
	return float64(p.done.Load()) / float64(max(p.total.Load(), 1))
}

// CheckRange refuses a setting outside [low, high].
func CheckRange[N int | int64](name string, value, low, high N) error {
	if value < low || value > high {
		return fmt.Errorf("%s must be from %s to %s, not %s", name, comma(low), comma(high), comma(value))
	}
	return nil
}

func comma[N int | int64](n N) string { return humanize.Comma(int64(n)) }

// maxSteps is some hours of one core.
const maxSteps = 1e12

// CheckWork refuses a run of so many steps that it can only be a mistake.
func CheckWork(steps float64, advice string) error {
	if steps > maxSteps {
		return fmt.Errorf("that is %.1e steps of work, and the limit is %.0e: %s", steps, maxSteps, advice)
	}
	return nil
}
