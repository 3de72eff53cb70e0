package balls

import (
	"context"

	"github.com/placer/placer/hashing"
	"github.com/placer/placer/internal/sim"
	"github.com/placer/placer/placement"
)

const batchBalls = 1024

// hashSource fills words with the hashes of the balls from first on.
type hashSource func(first int64, words []uint64)

// width is the words in a ball's hash: each choice takes 32 bits.
func (e Experiment) width() int { return (e.Choices + 1) / 2 }

func tabulated(e Experiment, seed hashing.Seed) hashSource {
	tabulation, key := hashing.NewTabulation(seed, e.width()), e.Keys.Generator(seed, e.Balls)
	buffer := make([]uint64, batchBalls)
	return func(first int64, words []uint64) {
		keys := buffer[:len(words)/e.width()]
		for i := range keys {
			keys[i] = key(uint64(first) + uint64(i))
		}
		tabulation.HashBatch(keys, words)
	}
}

func fullyRandom(_ Experiment, seed hashing.Seed) hashSource {
	random := sim.NewRandom(seed, "hash", 0)
	return func(_ int64, words []uint64) {
		for i := range words {
			words[i] = random.Uint64()
		}
	}
}

// span is the bins that one choice draws on.
type span struct{ first, size uint64 }

func (e Experiment) spans() []span {
	bins, choices := uint64(e.Bins), uint64(e.Choices)
	spans := make([]span, choices)
	for i := range choices {
		spans[i] = span{0, bins}
		if e.Layout == placement.Grouped {
			spans[i] = span{i * bins / choices, (i+1)*bins/choices - i*bins/choices}
		}
	}
	return spans
}

// throw returns each bin's load. Ties go left.
func (e Experiment) throw(ctx context.Context, hash hashSource, progress *sim.Progress) ([]uint32, error) {
	loads, spans, width := make([]uint32, e.Bins), e.spans(), e.width()
	buffer := make([]uint64, batchBalls*width)
	for first := int64(0); first < e.Balls && ctx.Err() == nil; first += batchBalls {
		count := min(batchBalls, e.Balls-first)
		words := buffer[:int(count)*width]
		for hash(first, words); len(words) > 0; words = words[width:] {
			// Load, choice and bin share a word, so that min needs no branch.
			best := ^uint64(0)
			for i, s := range spans {
				bin := s.first + uint64(uint32(words[i/2]>>(i%2*32)))*s.size>>32
				best = min(best, uint64(loads[bin])<<32|uint64(i)*MaxBins|bin)
			}
			loads[best%MaxBins]++
		}
		progress.Advance(count)
	}
	return loads, ctx.Err()
}
