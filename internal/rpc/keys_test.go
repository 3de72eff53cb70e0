package rpc

import (
	"strings"
	"testing"

	"github.com/placer/placer/placement"
)

func FuzzEchoIsTheParsedKey(f *testing.F) {
	for _, length := range []int{1, 8, 31, 32, 40, 48, 64, 128} {
		for _, last := range []string{"a", "A", "G", "7", "é"} {
			f.Add(strings.Repeat("f", length-1) + last)
		}
	}
	f.Fuzz(func(t *testing.T, text string) {
		if key, err := placement.ParseKey(text); err == nil && Echo(text) != key.String() {
			t.Errorf("%q is echoed as %q, not %q", text, Echo(text), key)
		}
	})
}

func FuzzPackedKeysReadBack(f *testing.F) {
	for _, key := range []string{"", "k", "new\nline", strings.Repeat("Ab", 32), strings.Repeat("k", 127), strings.Repeat("k", 129), "\x00" + strings.Repeat("k", 32)} {
		f.Add(key, uint64(len(key))<<41)
	}
	f.Fuzz(func(t *testing.T, text string, size uint64) {
		want, err := placement.ParseKey(text)
		packed, packErr := AppendPacked(nil, text, size)
		valid := packErr == nil
		if valid != (err == nil && size <= placement.MaxSize) {
			t.Fatalf("%q of %d bytes: valid is %t", text, size, valid)
		}
		packed, _ = AppendPacked(packed, text, size)
		same := 0
		err = Unpack(packed, func(key placement.Key, got uint64) {
			if key == want && got == size {
				same++
			}
		})
		if valid && (same != 2 || CountPacked(packed) != 2) || valid != (err == nil) {
			t.Errorf("%q of %d bytes: %d of 2 read back, %v", text, size, same, err)
		}
	})
}

func FuzzUnpack(f *testing.F) {
	for _, packed := range []string{"\x01k\x05\x01l\x00", "\x01k", "\x05k\x00", "\x02\x00k\x00", "\x20" + strings.Repeat("a", 32) + "\x00"} {
		f.Add([]byte(packed))
	}
	f.Fuzz(func(t *testing.T, packed []byte) {
		keys := 0
		err := Unpack(packed, func(key placement.Key, _ uint64) {
			if again, err := placement.ParseKey(key.String()); err != nil || again != key {
				t.Errorf("%q is no key: %v", key.Binary(), err)
			}
			keys++
		})
		if count := CountPacked(packed); keys > count || (err == nil) != (keys == count) {
			t.Errorf("%d keys of %d, %v", keys, count, err)
		}
	})
}
