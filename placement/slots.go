package placement

import (
	"math"
	"math/bits"
	"sync"
)

const slotCount = 1 << 16

// slotTable gives each slot's node, as an index into the map's nodes.
type slotTable [slotCount]uint16

// contender is a node in the rendezvous for one table's slots.
type contender struct {
	index    uint16
	salt     uint64
	capacity uint64
}

// slotOffset is added to a contender's salt and mixed, which gives its u.
func slotOffset(slot uint16) uint64 { return (uint64(slot) + 1) * 0x9e3779b97f4a7c15 }

// scoreFloor is 1 − u, which is below −log2(u) and much cheaper.
func scoreFloor(u uint64) uint64 { return ^u >> (64 - logFractionBits) }

// rendezvous returns the contender with the least −log(u) ÷ capacity, where u
// is uniform and depends on the contender and the slot alone. So each wins in
// proportion to its capacity, and a newcomer changes only the slots it wins.
// A tie goes to the earlier contender.
func rendezvous(contenders []contender, slot uint16) uint16 {
	best, _ := contest(contenders, slot)
	return best.index
}

// contest is rendezvous, and also returns the winner's −log2(u).
func contest(contenders []contender, slot uint16) (best *contender, bestScore uint64) {
	offset := slotOffset(slot)
	best = &contenders[0]
	bestScore = negativeLog2(mix(best.salt + offset))
	for i := 1; i < len(contenders); i++ {
		c := &contenders[i]
		u := mix(c.salt + offset)
		if ratioLess(scoreFloor(u), c.capacity, bestScore, best.capacity) {
			if score := negativeLog2(u); ratioLess(score, c.capacity, bestScore, best.capacity) {
				best, bestScore = c, score
			}
		}
	}
	return best, bestScore
}

// ratioLess reports whether a/aDivisor < b/bDivisor, exactly.
func ratioLess(a, aDivisor, b, bDivisor uint64) bool {
	leftHigh, leftLow := bits.Mul64(a, bDivisor)
	rightHigh, rightLow := bits.Mul64(b, aDivisor)
	_, borrow := bits.Sub64(leftLow, rightLow, 0)
	_, borrow = bits.Sub64(leftHigh, rightHigh, borrow)
	return borrow == 1
}

// mix is the SplitMix64 finalizer.
func mix(x uint64) uint64 {
	x = (x ^ x>>30) * 0xbf58476d1ce4e5b9
	x = (x ^ x>>27) * 0x94d049bb133111eb
	return x ^ x>>31
}

const (
	logFractionBits = 40
	logTableBits    = 12
	logStepBits     = 32
)

// logTable holds log2(1 + i/4096) in fixed point. It is computed in integers
// because floating-point logarithms differ between platforms.
var logTable = sync.OnceValue(func() *[1<<logTableBits + 1]uint64 {
	var table [1<<logTableBits + 1]uint64
	for i := range uint64(1 << logTableBits) {
		x := 1<<63 | i<<(63-logTableBits) // in [1, 2), with 63 fraction bits
		for range logFractionBits {
			// Squaring doubles the logarithm, which brings its next bit out.
			high, low := bits.Mul64(x, x)
			table[i] <<= 1
			if high>>63 == 1 {
				table[i] |= 1
				x = high
			} else {
				x = high<<1 | low>>63
			}
		}
	}
	table[1<<logTableBits] = 1 << logFractionBits
	return &table
})

// negativeLog2 returns −log2(u ÷ 2^64) in fixed point, interpolated linearly.
func negativeLog2(u uint64) uint64 {
	u |= 1
	zeros := bits.LeadingZeros64(u)
	fraction := u << zeros << 1
	i := fraction >> (64 - logTableBits)
	between := fraction >> (64 - logTableBits - logStepBits) & math.MaxUint32
	table := logTable()
	return uint64(zeros+1)<<logFractionBits - table[i] - (table[i+1]-table[i])*between>>logStepBits
}
