//go:build linux

package faults

import (
	"flag"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
)

const shortRun = "4,5"

var seeds = flag.String("seeds", shortRun, "the seeds to run, such as 7 or 1-200,305")

func TestSeeds(t *testing.T) {
	if testing.Short() {
		t.Skip("it runs nine processes a seed")
	}
	program, total := buildPlacer(t), new(counts)
	t.Cleanup(func() { t.Logf("in all:\n%s", total) })
	if *seeds == shortRun {
		runScenarios(t, program)
	}
	for _, seed := range parseSeeds(t, *seeds) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			t.Parallel()
			p := newPlan(seed)
			t.Log(p)
			if err := runSeed(t, program, p, total); err != nil {
				total.add("seeds failed", 1)
				t.Fatalf("%v\nrepeat it with: go test ./internal/faults -run Seeds -seeds %d -count 10", err, seed)
			}
			total.add("seeds passed", 1)
		})
	}
}

func parseSeeds(t *testing.T, list string) (all []uint64) {
	number := func(text string) uint64 {
		n, err := strconv.ParseUint(text, 10, 32)
		if err != nil {
			t.Fatalf("-seeds: %v", err)
		}
		return n
	}
	for part := range strings.SplitSeq(list, ",") {
		first, last, isRange := strings.Cut(part, "-")
		if !isRange {
			last = first
		}
		if number(last) < number(first) {
			t.Fatalf("-seeds: %s is empty", part)
		}
		for seed := number(first); seed <= number(last); seed++ {
			all = append(all, seed)
		}
	}
	return all
}

// counts is what really happened, summed over runs.
type counts struct {
	mu     sync.Mutex
	byName map[string]int
}

func (c *counts) add(name string, n int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.byName == nil {
		c.byName = map[string]int{}
	}
	c.byName[name] += n
}

func (c *counts) include(other *counts) {
	other.mu.Lock()
	defer other.mu.Unlock()
	for name, n := range other.byName {
		c.add(name, n)
	}
}

func (c *counts) String() string {
	c.mu.Lock()
	defer c.mu.Unlock()
	var b strings.Builder
	for _, name := range slices.Sorted(maps.Keys(c.byName)) {
		fmt.Fprintf(&b, "%8d  %s\n", c.byName[name], name)
	}
	return b.String()
}
