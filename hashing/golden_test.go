package hashing

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"strings"
	"testing"
)

// Stored records are found by these values. If one changes, mend the code and never the value.
func TestGoldenValues(t *testing.T) {
	stream, reducer, tabulation := NewStream(testSeed, "golden"), NewReducer(testSeed), NewTabulation(testSeed, 17)
	for _, c := range []struct {
		name      string
		got, want uint64
	}{
		{"stream word 0", stream.Uint64(), 0x5032baf3bdee3e86},
		{"stream word 1", stream.Uint64(), 0x63bfff3bfaa0b536},
		{"empty input", reducer.Reduce(0, ""), 0x721dcb747653d171},
		{"short input", reducer.Reduce(0, "default"), 0x325ca613d64b7d90},
		{"another domain", reducer.Reduce(1<<63+1, "default"), 0x20c633f4b3115588},
		{"16 bytes", reducer.Reduce(0, "0123456789abcdef"), 0x4236475607369393},
		{"a whole block", reducer.Reduce(0, strings.Repeat("\xff", 1024)), 0x878fabb2308e17cb},
		{"three blocks", reducer.Reduce(0, strings.Repeat("abc", 700)), 0x25124f80cd28d403},
		{"word 0 of 0", tabulation.Word(0, 0), 0xbf9b347db2d5efe9},
		{"word 1", tabulation.Word(1, 0x0123456789abcdef), 0x3c63e3747b6ef32d},
		{"word 16", tabulation.Word(16, 1<<64-1), 0x3ee44084cd44ef3a},
	} {
		if c.got != c.want {
			t.Errorf("%s = %#016x, want %#016x", c.name, c.got, c.want)
		}
	}
}

func TestGoldenTables(t *testing.T) {
	var seed Seed
	for i := range seed {
		seed[i] = byte(0xe0 + i)
	}
	sum := sha256.New()
	for _, table := range []any{NewTabulation(seed, 17).words, NewReducer(seed).pads} {
		if err := binary.Write(sum, binary.BigEndian, table); err != nil {
			t.Fatal(err)
		}
	}
	const want = "3fd6a9ec353b7fb94858e17e5eb7c549eefd2d0f398470e1192fd7400f8ba837"
	if got := fmt.Sprintf("%x", sum.Sum(nil)); got != want {
		t.Errorf("the tables have the SHA-256 %s, want %s", got, want)
	}
}
