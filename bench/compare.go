package main

import (
	"cmp"
	"context"
	"fmt"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"text/tabwriter"
)

// contender is one system in a comparison.
type contender struct {
	name string
	// measure takes one turn, and returns a figure in the comparison's unit.
	// All contenders must do the same work in a round.
	measure func(ctx context.Context, round int) (float64, error)
}

// comparison is one table of results. Its first contender is placer.
type comparison struct {
	title, unit    string
	higherIsBetter bool
	rounds         int
	// warmUp gives each contender a first turn that does not count.
	warmUp     bool
	contenders []contender
}

// compare gives every contender a turn in each round, with another going first
// each time. A ratio is taken within a round, so the machine's drift cancels.
func (b *bench) compare(ctx context.Context, c comparison) error {
	for i := 0; c.warmUp && i < len(c.contenders); i++ {
		if _, err := c.contenders[i].measure(ctx, 0); err != nil {
			return fmt.Errorf("%s: %w", c.contenders[i].name, err)
		}
	}
	figures := make([][]float64, len(c.contenders))
	for round := range cmp.Or(b.rounds, b.size(c.rounds, 1)) {
		for turn := range c.contenders {
			i := (round + turn) % len(c.contenders)
			runtime.GC() // nobody pays for another's garbage
			figure, err := c.contenders[i].measure(ctx, round)
			if err = cmp.Or(ctx.Err(), err); err != nil {
				return fmt.Errorf("%s: %w", c.contenders[i].name, err)
			}
			figures[i] = append(figures[i], figure)
		}
	}
	_, err := fmt.Fprintln(b.out, c.table(figures))
	return err
}

var trailingSpace = regexp.MustCompile(` +\n`)

// table shows medians, with the lowest and highest. A lead above 1 is placer's.
func (c comparison) table(figures [][]float64) string {
	lines := []string{fmt.Sprintf("\t%s\trange of %d\tplacer's lead\trange", c.unit, len(figures[0]))}
	for i, own := range figures {
		low, middle, high := spread(own)
		line := fmt.Sprintf("%s\t%s\t%s to %s\t", c.contenders[i].name, rounded(middle), rounded(low), rounded(high))
		if i == 0 {
			line += "\t" // or the columns below it are aligned apart from the header
		} else {
			low, middle, high = spread(c.leads(figures[0], own))
			line += fmt.Sprintf("%sx\t%s to %s", rounded(middle), rounded(low), rounded(high))
		}
		lines = append(lines, line)
	}
	var text strings.Builder
	table := tabwriter.NewWriter(&text, 0, 0, 3, ' ', 0)
	_, _ = fmt.Fprintf(table, "%s\n%s\n", c.title, strings.Join(lines, "\n")) // a Builder cannot fail
	_ = table.Flush()
	return trailingSpace.ReplaceAllString(text.String(), "\n")
}

func (c comparison) leads(placer, peer []float64) []float64 {
	leads := make([]float64, len(peer))
	for round := range leads {
		if leads[round] = peer[round] / placer[round]; c.higherIsBetter {
			leads[round] = 1 / leads[round]
		}
	}
	return leads
}

func spread(figures []float64) (low, median, high float64) {
	sorted, n := slices.Sorted(slices.Values(figures)), len(figures)
	return sorted[0], (sorted[(n-1)/2] + sorted[n/2]) / 2, sorted[n-1]
}

// rounded gives three significant digits, and never an exponent for a large figure.
func rounded(figure float64) string {
	if figure >= 999.5 {
		return fmt.Sprintf("%.0f", figure)
	}
	return fmt.Sprintf("%.3g", figure)
}
