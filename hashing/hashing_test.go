package hashing

import (
	"fmt"
	"math"
	"math/big"
	"strings"
	"testing"
)

var testSeed = Seed{31: 42}

func TestStreamIsThePolynomial(t *testing.T) {
	coefficients := streamCoefficients(testSeed, "label")
	prime := big.NewInt(mersenne61)
	stream := NewStream(testSeed, "label")
	for x := range int64(3000) {
		want := new(big.Int)
		for _, c := range coefficients {
			want.Mul(want, big.NewInt(x)).Add(want, new(big.Int).SetUint64(c)).Mod(want, prime)
		}
		if got := stream.step(); got != want.Uint64() {
			t.Fatalf("value at %d = %d, want %d", x, got, want)
		}
	}
}

func TestStreamBitsAreFair(t *testing.T) {
	const draws = 1 << 16
	var ones [64]float64
	stream := NewStream(testSeed, "")
	for range draws {
		word := stream.Uint64()
		for bit := range ones {
			ones[bit] += float64(word >> bit & 1)
		}
	}
	for bit, n := range ones {
		if deviations := math.Abs(n-draws/2) / math.Sqrt(draws/4); deviations > 4.5 {
			t.Errorf("bit %d is %.1f standard deviations from fair", bit, deviations)
		}
	}
}

// Tables filled by a linear generator fail this.
func TestConsecutiveKeysGetDistinctHashes(t *testing.T) {
	const keys = 1 << 20
	tabulation := NewTabulation(testSeed, 1)
	seen := make(map[uint64]struct{}, keys)
	for x := range uint64(keys) {
		seen[tabulation.Word(0, x)] = struct{}{}
	}
	if len(seen) != keys {
		t.Fatalf("%d keys gave %d hashes", keys, len(seen))
	}
}

func TestEveryFormOfTabulationAgrees(t *testing.T) {
	wide, narrow := NewTabulation(testSeed, 3), NewTabulation(testSeed, 1)
	stream := NewStream(testSeed, "keys")
	keys := make([]uint64, 100)
	for i := range keys {
		keys[i] = stream.Uint64()
	}
	batch := make([]uint64, len(keys)*wide.Width())
	wide.HashBatch(keys, batch)
	var one [3]uint64
	for i, x := range keys {
		wide.Hash(x, one[:])
		for w := range one {
			if one[w] != batch[i*3+w] || one[w] != wide.Word(w, x) {
				t.Fatalf("key %#x word %d: Hash, HashBatch and Word disagree", x, w)
			}
		}
		if one[0] != narrow.Word(0, x) || one[0] == one[1] {
			t.Fatalf("key %#x: words %x, but word 0 alone is %x", x, one, narrow.Word(0, x))
		}
	}
}

func TestReducerSeparatesNearlyEqualInputs(t *testing.T) {
	reducer := NewReducer(testSeed)
	seen := map[uint64]string{}
	add := func(name string, domain uint64, key string) {
		h := reducer.Reduce(domain, key)
		if other, clash := seen[h]; clash {
			t.Fatalf("%s collides with %s", name, other)
		}
		seen[h] = name
	}
	const longest = 2*reducerBlock + 40
	for n := range longest {
		zeros := strings.Repeat("\x00", n)
		add(fmt.Sprintf("%d zeros", n), 0, zeros)
		add(fmt.Sprintf("%d zeros in domain 1", n), 1, zeros)
		add(fmt.Sprintf("one bit at %d", n), 0, zeros+"\x01"+strings.Repeat("\x00", longest-n))
	}
}

func TestParseSeed(t *testing.T) {
	for _, digits := range []string{"2a", "02A", strings.Repeat("0", 62) + "2a"} {
		if got, err := ParseSeed(digits); err != nil || got != testSeed {
			t.Errorf("ParseSeed(%q) = %x, %v", digits, got[:], err)
		}
	}
	for _, digits := range []string{"", "xyz", strings.Repeat("a", 65)} {
		if _, err := ParseSeed(digits); err == nil {
			t.Errorf("ParseSeed(%q) succeeded", digits)
		}
	}
	if printed := fmt.Sprint(struct{ S Seed }{testSeed}); printed != "{(secret)}" {
		t.Errorf("a seed prints as %s", printed)
	}
}

func BenchmarkReduceAndTabulate(b *testing.B) {
	reducer, tabulation := NewReducer(testSeed), NewTabulation(testSeed, 1)
	key := strings.Repeat("k", 32)
	var h uint64
	for b.Loop() {
		h = tabulation.Word(0, reducer.Reduce(h, key))
	}
}
