package sim

import (
	"fmt"
	"math"
	"slices"

	"github.com/placer/placer/hashing"
)

// KeySet names a pattern of 64-bit keys. Tabulation reads a key as 8 characters.
type KeySet string

// The key sets.
const (
	// Random keys have no pattern.
	Random KeySet = "random"
	// Dense is 0, 1, 2, ….
	Dense KeySet = "dense"
	// Cube is the hypercube on 4 characters, as in Pătraşcu and Thorup's experiments.
	Cube KeySet = "cube"
	// Cube3 is the set of their lower bound for cuckoo hashing.
	Cube3 KeySet = "cube3"
	// Cube8 is the hypercube on all 8 characters, which uses the fewest table entries.
	Cube8 KeySet = "cube8"
	// Product is [n/16] × {0,1}^4 in order, the lower bound of Dahlgaard and others.
	Product KeySet = "product"
	// Unlucky is Product as it looks under the rare tables of that bound, in
	// which 0 and 1 hash alike in all four places: each key comes 16 times.
	Unlucky KeySet = "unlucky"
)

// KeySets lists them all.
var KeySets = []KeySet{Random, Dense, Cube, Cube3, Cube8, Product, Unlucky}

// MaxKeys is the size of the largest set. All keys are then below 2^61.
const MaxKeys int64 = 1 << 32

// CheckName refuses a name that is not among those known.
func CheckName[Name ~string](what string, name Name, known []Name) error {
	if !slices.Contains(known, name) {
		return fmt.Errorf("%s must be one of %v, not %.40q", what, known, name)
	}
	return nil
}

// Generator returns the function that gives key i of a set of n. Only Random
// depends on the seed.
func (s KeySet) Generator(seed hashing.Seed, n int64) func(i uint64) uint64 {
	switch s {
	case Random:
		start := NewRandom(seed, "keys", 0).Uint64()
		return func(i uint64) uint64 { return Mix(start+i*0x9e3779b97f4a7c15) >> 4 }
	case Cube:
		return cube(n, 4)
	case Cube8:
		return cube(n, 8)
	case Cube3:
		return cube(n, 3)
	case Product:
		return func(i uint64) uint64 { return i>>4<<32 | i&8<<21 | i&4<<14 | i&2<<7 | i&1 }
	case Unlucky:
		return func(i uint64) uint64 { return i >> 4 << 32 }
	default:
		return func(i uint64) uint64 { return i }
	}
}

// cube gives the first n points of the smallest cube that has as many. A side
// beyond 256 takes two characters.
func cube(n int64, dimensions int) func(uint64) uint64 {
	side := uint32(1)
	for math.Pow(float64(side), float64(dimensions)) < float64(n) {
		side++
	}
	width := 8
	if side > 256 {
		width = 16
	}
	return func(i uint64) (key uint64) {
		for rest, shift := uint32(i), 0; rest > 0; rest, shift = rest/side, shift+width {
			key |= uint64(rest%side) << shift
		}
		return key
	}
}
