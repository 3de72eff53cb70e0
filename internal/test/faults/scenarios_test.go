//go:build linux && long

package faults

import (
	"testing"
	"time"
)

// scenarios are plans that seeds seldom draw.
var scenarios = map[string]plan{
	// node3 hangs while the clocks of the others are a year ahead.
	"clocks set back after a node hung": {seed: 1, replicas: 3, partitions: 4, blows: []blow{
		{fault: clockStep, node: 0, variant: 2, hold: 5 * time.Second},
		{fault: clockStep, node: 1, variant: 2, hold: 5 * time.Second},
		{fault: "SIGSTOP a node", node: 2, after: 300 * time.Millisecond, hold: 4500 * time.Millisecond},
		{fault: "join"},
	}},
}

func runScenarios(t *testing.T, program string) {
	for name, p := range scenarios {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			if err := runSeed(t, program, p, new(counts)); err != nil {
				t.Fatal(err)
			}
		})
	}
}
