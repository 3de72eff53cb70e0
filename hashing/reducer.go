package hashing

import "math/bits"

// reducerBlock is the most bytes that one pass of NH covers.
const reducerBlock = 1024

// Reducer is a universal hash from byte strings to 64 bits: two different
// inputs of up to 1,024 bytes collide with probability at most 2^-63 over the
// choice of seed. It is safe for concurrent use.
//
// NH compresses the bytes to 128 bits. Vector multiply-shift then mixes those
// with the length and the domain.
type Reducer struct {
	pads                            [reducerBlock / 8]uint64
	low, high, length, domain, base uint128
}

type uint128 struct{ high, low uint64 }

func (a uint128) add(b uint128) uint128 {
	low, carry := bits.Add64(a.low, b.low, 0)
	high, _ := bits.Add64(a.high, b.high, carry)
	return uint128{high, low}
}

func (a uint128) times(x uint64) uint128 {
	high, low := bits.Mul64(a.low, x)
	return uint128{high + a.high*x, low}
}

// NewReducer returns the reducer of seed.
func NewReducer(seed Seed) *Reducer {
	stream := NewStream(seed, "reducer")
	r := new(Reducer)
	for i := range r.pads {
		r.pads[i] = stream.Uint64()
	}
	for _, factor := range []*uint128{&r.low, &r.high, &r.length, &r.domain, &r.base} {
		factor.high = stream.Uint64()
		factor.low = stream.Uint64()
	}
	return r
}

// Reduce hashes key within a domain; equal keys in different domains count as
// different inputs. To hash a pair, pass the hash of the first as the domain.
func (r *Reducer) Reduce(domain uint64, key string) uint64 {
	return r.reduce(domain, key, uint64(len(key)))
}

// reduce hashes each block in the domain that those before it give.
func (r *Reducer) reduce(domain uint64, block string, length uint64) uint64 {
	for ; len(block) > reducerBlock; block = block[reducerBlock:] {
		domain = r.reduce(domain, block[:reducerBlock], length)
	}
	var sum uint128
	pads := r.pads[:]
	for ; len(block) >= 16; block, pads = block[16:], pads[2:] {
		high, low := bits.Mul64(littleEndian(block)+pads[0], littleEndian(block[8:])+pads[1])
		sum = sum.add(uint128{high, low})
	}
	if n := uint(len(block)); n > 0 {
		// The rest is padded with zeros. Loads that overlap are faster than a copy.
		var first, second uint64
		switch {
		case n >= 8:
			first, second = littleEndian(block), littleEndian(block[n-8:])>>(8*(16-n))
		case n >= 4:
			first = littleEndian32(block) | littleEndian32(block[n-4:])<<(8*(n-4))
		default:
			first = uint64(block[0]) | uint64(block[n/2])<<(8*(n/2)) | uint64(block[n-1])<<(8*(n-1))
		}
		high, low := bits.Mul64(first+pads[0], second+pads[1])
		sum = sum.add(uint128{high, low})
	}
	return r.base.add(r.low.times(sum.low)).add(r.high.times(sum.high)).
		add(r.length.times(length)).add(r.domain.times(domain)).high
}

func littleEndian32(b string) uint64 {
	_ = b[3]
	return uint64(uint32(b[0]) | uint32(b[1])<<8 | uint32(b[2])<<16 | uint32(b[3])<<24)
}

func littleEndian(b string) uint64 {
	_ = b[7]
	return uint64(b[0]) | uint64(b[1])<<8 | uint64(b[2])<<16 | uint64(b[3])<<24 |
		uint64(b[4])<<32 | uint64(b[5])<<40 | uint64(b[6])<<48 | uint64(b[7])<<56
}
