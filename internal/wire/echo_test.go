package wire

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
