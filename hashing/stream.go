package hashing

import (
	"crypto/sha256"
	"encoding/binary"
	"math/bits"
)

const (
	mersenne61 = 1<<61 - 1

	// Tabulation's guarantees need tables that are Θ(log n)-independent.
	streamIndependence = 64
)

// Stream is a pseudorandom sequence: the values at 0, 1, 2, … of a polynomial
// of degree 63 over the prime 2^61 − 1, whose coefficients come from a seed.
// It is not safe for concurrent use.
//
// The faster generator that xors a row value with a column value is no
// substitute. Its outputs are linearly dependent, and tables filled from it
// send most consecutive keys to shared hashes.
type Stream struct {
	// differences[k] is the k-th forward difference at the next point, which
	// makes a step 63 additions and no multiplication.
	differences [streamIndependence]uint64
}

// NewStream returns the stream that seed gives for one purpose. Streams with
// different labels are independent.
func NewStream(seed Seed, label string) *Stream {
	coefficients := streamCoefficients(seed, label)
	s := new(Stream)
	for x := range s.differences {
		s.differences[x] = evaluate(&coefficients, uint64(x))
	}
	for order := 1; order < streamIndependence; order++ {
		for x := streamIndependence - 1; x >= order; x-- {
			s.differences[x] = addMod(s.differences[x], mersenne61-s.differences[x-1])
		}
	}
	return s
}

// Uint64 returns the next word: the low 32 bits of two successive values. It
// makes a Stream a math/rand/v2 Source.
func (s *Stream) Uint64() uint64 {
	high := s.step()
	return high<<32 | s.step()&(1<<32-1)
}

func (s *Stream) step() uint64 {
	d := &s.differences
	value := d[0]
	for k := range streamIndependence - 1 {
		d[k] = addMod(d[k], d[k+1])
	}
	return value
}

// streamCoefficients returns the coefficients, highest power first.
func streamCoefficients(seed Seed, label string) (c [streamIndependence]uint64) {
	for i := range c {
		message := binary.BigEndian.AppendUint32(seed[:], uint32(i))
		digest := sha256.Sum256(append(message, label...))
		c[i] = binary.BigEndian.Uint64(digest[:]) >> 3 % mersenne61
	}
	return c
}

func evaluate(coefficients *[streamIndependence]uint64, x uint64) (value uint64) {
	for _, c := range coefficients {
		high, low := bits.Mul64(value, x)
		value = addMod(addMod(high<<3|low>>61, low&mersenne61), c)
	}
	return value
}

func addMod(a, b uint64) uint64 {
	sum := a + b
	return min(sum, sum-mersenne61) // the difference wraps round unless sum ≥ the prime
}
