package units

import (
	"strconv"
	"testing"
)

func FuzzParseSize(f *testing.F) {
	for _, text := range []string{"", "65536", "1,048,576", "1.048.576", "1 048 576", "1.5 MB", "64kib", "64K", "1.2E+07", ".5EiB", "16 EiB", "-1", "18446744073709551616"} {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		size, err := ParseSize(text)
		if plain, notPlain := strconv.ParseUint(text, 10, 64); notPlain == nil && len(text) <= maxTextLength && (err != nil || size != plain) {
			t.Fatalf("plain digits read as %d, %v", size, err)
		}
		if err != nil {
			return
		}
		if again, err := ParseSize(strconv.FormatUint(size, 10) + " B"); err != nil || again != size {
			t.Fatalf("%d reads back as %d, %v", size, again, err)
		}
	})
}
