package units

import (
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/dustin/go-humanize"
	"github.com/dustin/go-humanize/english"
)

// Count gives "1 copy" or "2,048 copies". With an empty many, the plural is the regular one.
func Count[N int | uint32 | uint64](n N, one, many string) string {
	return humanize.Comma(int64(n)) + " " + english.PluralWord(int(min(n, 2)), one, many)
}

// Sentence gives a message its capital and its full stop.
func Sentence(text string) string {
	if first, size := utf8.DecodeRuneInString(text); size > 0 && !strings.HasPrefix(text, "etcd") {
		text = string(unicode.ToUpper(first)) + text[size:]
	}
	return strings.TrimSuffix(text, ".") + "."
}

// Percent keeps two digits of a small fraction, so that the nodes of a new cluster can be compared.
func Percent(fraction float64) string {
	if 0 < fraction && fraction < 1e-6 {
		return "<0.0001%"
	}
	decimals := 1
	for scaled := fraction * 100; scaled > 0 && scaled < 1 && decimals < 4; scaled *= 10 {
		decimals++
	}
	return fmt.Sprintf("%.*f%%", decimals, fraction*100)
}
