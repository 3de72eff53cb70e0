package hashing

import (
	"math/rand/v2"
	"strings"
	"testing"
)

func TestReducerPadsEveryTailWithZeros(t *testing.T) {
	reducer, random := NewReducer(testSeed), rand.NewChaCha8([32]byte{1})
	for length := range 50 {
		key := make([]byte, length)
		_, _ = random.Read(key) // it never fails
		padded := string(key) + strings.Repeat("\x00", -length&15)
		if reducer.Reduce(7, string(key)) != reducer.reduce(7, padded, uint64(length)) {
			t.Errorf("%x hashes unlike its padded form", key)
		}
	}
}
