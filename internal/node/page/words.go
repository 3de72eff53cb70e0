package page

import (
	"fmt"
	"html/template"
	"strings"

	"github.com/dustin/go-humanize"
	"google.golang.org/grpc/status"

	"github.com/placer/placer/internal/units"
)

var words = template.FuncMap{
	"size": units.FormatSize, "comma": comma, "count": units.Count[uint64], "count32": units.Count[uint32], "sentence": sentence, "cause": cause,
	"percent": units.Percent, "length": length, "countInt": units.Count[int],
}

func comma(n uint64) string { return humanize.Comma(int64(n)) }

// length is for an attribute in SVG, where a style would break the page's policy.
func length(fraction float64) string { return fmt.Sprintf("%.1f%%", 100*fraction) }

var sentence = units.Sentence

func cause(err error) string {
	return sentence(strings.ReplaceAll(status.Convert(err).Message(), "context deadline exceeded", "no answer in time"))
}
