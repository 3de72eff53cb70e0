package main

import (
	"context"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"
)

func TestContendersTakeTurnsAndRatiosArePerRound(t *testing.T) {
	for higherIsBetter, want := range map[bool]string{false: `peer +20 +8 to 400 +4x +2 to 8\n`, true: `0.25x +0.125 to 0.5\n`} {
		var order []string
		fixed := func(name string, figures ...float64) contender {
			return contender{name, func(_ context.Context, round int) (float64, error) {
				order = append(order, name)
				return figures[round], nil
			}}
		}
		var out strings.Builder
		c := comparison{higherIsBetter: higherIsBetter, rounds: 3, contenders: []contender{fixed("placer", 1, 10, 100), fixed("peer", 8, 20, 400)}}
		if err := (&bench{out: &out}).compare(t.Context(), c); err != nil || !regexp.MustCompile(want).MatchString(out.String()) {
			t.Errorf("%v, want %s in:\n%s", err, want, &out)
		}
		if !slices.Equal(order, []string{"placer", "peer", "peer", "placer", "placer", "peer"}) {
			t.Errorf("the turns were %v", order)
		}
	}
}

func TestEverySuiteRuns(t *testing.T) {
	for _, s := range suites {
		t.Run(s.name, func(t *testing.T) {
			if program := map[string]string{"imbalance": "osdmaptool", "single": "weed", "objects": "weed"}[s.name]; program != "" {
				if _, err := exec.LookPath(program); err != nil {
					t.Skipf("%s is not installed", program)
				}
			}
			if s.goesBy("sick") {
				t.Parallel() // they mostly wait for servers to start
			}
			var out strings.Builder
			err := (&bench{out: &out, quick: true, scale: 1}).run(t.Context(), []string{s.name})
			if err == nil && strings.HasPrefix(out.String(), s.name+": skipped") {
				t.Skip(&out)
			}
			if text := "\n" + out.String(); err != nil || !strings.Contains(text, "\nplacer") || strings.Contains(text, "NaN") {
				t.Errorf("%v:\n%s", err, text)
			}
		})
	}
}
