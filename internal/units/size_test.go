package units

import (
	"math"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

func TestParseSize(t *testing.T) {
	for text, want := range map[string]uint64{
		"0": 0, "65536": 65536, " 65536 ": 65536, "+7": 7, "010": 10, "010.0": 10,
		"65536.0": 65536, "65536.000": 65536, "12 B": 12, "12 bytes": 12,
		"64KiB": 65536, "64kib": 65536, "64Ki": 65536, "64\u00a0KiB": 65536, "2 mebibytes": 2 << 20,
		"1.5 MB": 1_500_000, ".5kB": 500, "4TB": 4e12, "4tb": 4e12, "1.234 GB": 1_234_000_000, "1EB": 1e18,
		"1.1 KiB": 1126, "1.7 KiB": 1741, "4.35 GB": 4_350_000_000,
		"65,536": 65536, "1,048,576": 1 << 20, "1,048,576.00": 1 << 20, "1,024.5 KB": 1_024_500,
		"1.048.576": 1 << 20, "1 048 576": 1 << 20, "1\u202f048\u202f576": 1 << 20, "1'048'576": 1 << 20, "1_048_576": 1 << 20,
		"9007199254740993 B": 1<<53 + 1, "18446744073709551615": math.MaxUint64,
	} {
		if got, err := ParseSize(text); got != want || err != nil {
			t.Errorf("ParseSize(%q) = %d, %v; want %d", text, got, err, want)
		}
	}
}

func TestParseSizeNamesTheCause(t *testing.T) {
	for cause, texts := range map[string][]string{
		"empty":        {"", " "},
		"not a size":   {"NaN", "Inf", "MB", "-", "0x10", "1/2", "1.2.3", "1,23,456", "1 2", "$5", "5%", strings.Repeat("9", 999)},
		"negative":     {"-1", "-1 KB", "−1"},
		"exponent":     {"1.2E+07", "1,2E+07", "1e6"},
		"ambiguous":    {"1,500 MB", "1.000", "65.536", "64K", "4 t"},
		"with a point": {"1,5 MB", "0,500", "65536,5"},
		"whole number": {"1.5", "0.5 B"},
		"unknown unit": {"5 Mbit", "12x"},
		"too large":    {"18446744073709551616", "16EiB", "19 EB"},
	} {
		for _, text := range texts {
			if got, err := ParseSize(text); err == nil || !strings.Contains(err.Error(), cause) {
				t.Errorf("ParseSize(%q) = %d, %v; want an error with %q", text, got, err, cause)
			}
		}
	}
}

func TestFormatSize(t *testing.T) {
	for size, want := range map[uint64]string{0: "0 B", 1023: "1023 B", 65536: "64 KiB", 3 << 29: "1.5 GiB", 1 << 48: "256 TiB"} {
		if got := FormatSize(size); got != want {
			t.Errorf("FormatSize(%d) = %q, want %q", size, got, want)
		}
	}
}

func TestFormattedSizesReadBackRounded(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		size := rapid.Uint64Max(1<<63).Draw(t, "size")
		got, err := ParseSize(FormatSize(size))
		if err != nil || max(got, size)-min(got, size) > size/16 {
			t.Fatalf("%d is written as %q and read as %d, %v", size, FormatSize(size), got, err)
		}
	})
}
