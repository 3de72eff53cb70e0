package ctl

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/dustin/go-humanize"

	"github.com/placer/placer/internal/units"
)

func count[N int | uint32 | uint64](n N, noun string) string { return units.Count(n, noun, "") }

// excerpt quotes the start of a user's text.
func excerpt(text string) string {
	const longest = 80
	if len(text) > longest {
		return fmt.Sprintf("%.*q...", longest, text)
	}
	return strconv.Quote(text)
}

// wireName turns an enum's name, such as STATE_STORED, into users' word for it.
func wireName(value fmt.Stringer) string {
	_, name, _ := strings.Cut(value.String(), "_")
	return strings.ToLower(name)
}

// tally counts things by kind, in order of first appearance.
type tally struct {
	kinds  []string
	counts []int
	total  int
}

func (t *tally) add(kind string) {
	t.total++
	for i := range t.kinds {
		if t.kinds[i] == kind {
			t.counts[i]++
			return
		}
	}
	t.kinds, t.counts = append(t.kinds, kind), append(t.counts, 1)
}

// String gives "3 missing, 1 lost".
func (t *tally) String() string {
	parts := make([]string, len(t.kinds))
	for i, kind := range t.kinds {
		parts[i] = humanize.Comma(int64(t.counts[i])) + " " + kind
	}
	return strings.Join(parts, ", ")
}
