package page

import (
	"fmt"
	"html/template"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/dustin/go-humanize"
	"google.golang.org/grpc/status"

	"github.com/placer/placer/internal/units"
)

var words = template.FuncMap{
	"size": units.FormatSize, "comma": comma, "count": units.Count[uint64], "count32": units.Count[uint32], "sentence": sentence, "cause": cause,
	"percent": units.Percent, "length": length,
}

func comma(n uint64) string { return humanize.Comma(int64(n)) }

// length is for an attribute in SVG, where a style would break the page's policy.
func length(fraction float64) string { return fmt.Sprintf("%.1f%%", 100*fraction) }

// sentence gives a message its capital and its full stop.
func sentence(text string) string {
	if first, size := utf8.DecodeRuneInString(text); size > 0 && !strings.HasPrefix(text, "etcd") {
		text = string(unicode.ToUpper(first)) + text[size:]
	}
	return strings.TrimSuffix(text, ".") + "."
}

func cause(err error) string {
	return sentence(strings.ReplaceAll(status.Convert(err).Message(), "context deadline exceeded", "no answer in time"))
}
