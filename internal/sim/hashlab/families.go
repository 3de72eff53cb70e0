package hashlab

import (
	"math/bits"

	"github.com/placer/placer/hashing"
	"github.com/placer/placer/internal/sim"
)

// Family names a kind of hash function.
type Family string

// The families.
const (
	// Tabulation is the product's.
	Tabulation Family = "tabulation"
	// MultiplyShift is Dietzfelbinger's 2-independent (ax + b) >> 64.
	MultiplyShift Family = "multiply-shift"
	// Polynomial has degree 4 over 2^61 − 1, and so is 5-independent.
	Polynomial Family = "polynomial"
	// FullyRandom gives each key fresh random bits.
	FullyRandom Family = "random"
)

// Families lists them all.
var Families = []Family{Tabulation, MultiplyShift, Polynomial, FullyRandom}

const mersenne61 = 1<<61 - 1

// hash draws a function and applies it to distinct keys below 2^61. Callers
// use the high bits of the values.
func (f Family) hash(seed hashing.Seed, keys []uint64) []uint64 {
	values := make([]uint64, len(keys))
	random := sim.NewRandom(seed, "hash", 0)
	switch f {
	case Tabulation:
		hashing.NewTabulation(seed, 1).HashBatch(keys, values)
	case MultiplyShift:
		aHigh, aLow, bHigh, bLow := random.Uint64(), random.Uint64(), random.Uint64(), random.Uint64()
		for i, x := range keys {
			high, low := bits.Mul64(aLow, x)
			_, carry := bits.Add64(low, bLow, 0)
			values[i] = high + aHigh*x + bHigh + carry
		}
	case Polynomial:
		var coefficients [5]uint64
		for i := range coefficients {
			coefficients[i] = random.Uint64N(mersenne61)
		}
		for i, x := range keys {
			values[i] = evaluate(&coefficients, x) << 3
		}
	case FullyRandom:
		for i := range values {
			values[i] = random.Uint64()
		}
	}
	return values
}

func evaluate(coefficients *[5]uint64, x uint64) uint64 {
	value := coefficients[0]
	for _, c := range coefficients[1:] {
		high, low := bits.Mul64(value, x)
		value = (high<<3 | low>>61) + low&mersenne61 + c
		value = value&mersenne61 + value>>61
	}
	return value % mersenne61
}

// scale maps a hash to [0, n).
func scale(hash uint64, n int) uint32 {
	high, _ := bits.Mul64(hash, uint64(n))
	return uint32(high)
}
