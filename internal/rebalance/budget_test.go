package rebalance

import (
	"testing"
	"time"
)

func TestScopesShareTheMoveRateHoweverOftenTheyAsk(t *testing.T) {
	const rate, seconds = 1000, 1000
	type mover struct {
		everyMillis int
		size        uint64
		share       float64
	}
	for name, movers := range map[string]map[Scope]mover{
		"alone":         {"a": {200, 10, 1}},
		"eager":         {"a": {1, 10, 0.5}, AllNamespaces: {200, 10, 0.5}},
		"large objects": {"a": {1, 20 * rate, 0.5}, "b": {200, 10, 0.5}},
		"three":         {"a": {1, 10, 1.0 / 3}, "b": {50, 300, 1.0 / 3}, "c": {200, 1, 1.0 / 3}},
		"seldom":        {"a": {200, 10, 0.99}, "b": {100_000, 10, 0.01}},
	} {
		var b budgets
		taken := map[Scope]uint64{}
		for millis := range 1000 * seconds {
			for _, scope := range []Scope{"a", "b", "c", AllNamespaces} {
				if m, runs := movers[scope]; runs && millis%m.everyMillis == 0 {
					b.refill(rate, time.UnixMilli(int64(millis)))
					for b.left(scope) > 0 {
						b.charge(scope, m.size)
						taken[scope] += m.size
					}
				}
			}
		}
		for scope, m := range movers {
			if share := float64(taken[scope]) / (rate * seconds); share < m.share-0.025 || share > m.share+0.025 {
				t.Errorf("%s: scope %q had %.3f of the rate, want %.3f", name, scope, share, m.share)
			}
		}
	}
}
