package hashing

import (
	"bytes"
	"strings"
	"testing"
)

func FuzzSketch(f *testing.F) {
	sketcher := NewSketcher(Seed{}, 4)
	for _, member := range []string{"a", "b", "c", "d", "e"} {
		data, err := sketcher.Sketch().MarshalBinary()
		if err != nil {
			f.Fatal(err)
		}
		f.Add(data)
		f.Add(data[:len(data)-1])
		sketcher.Add(member)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		var s Sketch
		if s.UnmarshalBinary(data) != nil {
			return
		}
		if again, err := s.MarshalBinary(); err != nil || !bytes.Equal(again, data) {
			t.Fatalf("it is written back as %x, %v", again, err)
		}
		if same, err := s.Compare(s); err != nil || same.Jaccard != 1 || !(same.Margin >= 0 && same.Margin <= 1) {
			t.Fatalf("compared with itself: %+v, %v", same, err)
		}
	})
}

func FuzzSeed(f *testing.F) {
	for _, digits := range []string{"", "2a", "F", "0x1", strings.Repeat("f", 64), strings.Repeat("0", 65)} {
		f.Add(digits)
	}
	f.Fuzz(func(t *testing.T, digits string) {
		seed, err := ParseSeed(digits)
		if err != nil {
			return
		}
		if text, _ := seed.MarshalText(); string(text) != strings.Repeat("0", 64-len(digits))+strings.ToLower(digits) {
			t.Fatalf("it reads as %s", text)
		}
	})
}
