package rebalance

import (
	"testing"

	"github.com/placer/placer/cluster"
)

func TestAPlannedMoveIsCheckedAgainstThePresentPolicy(t *testing.T) {
	m := testMoment(1)
	m.Member(3).Class = "ssd"
	m.SetNamespace(m.namespace, cluster.Namespace{Replicas: 2, Class: "ssd"})
	for name, c := range map[string]struct {
		holders nodes
		move    plannedMove
		want    bool
	}{
		"a copy into the class":          {nodes{1}, plannedMove{to: 3}, true},
		"a copy outside it":              {nodes{1}, plannedMove{to: 2}, false},
		"a drop to the policy's number":  {nodes{1, 2, 3}, plannedMove{from: 1}, true},
		"a drop to the cluster's number": {nodes{1, 3}, plannedMove{from: 1}, false},
	} {
		r := stored(c.holders)
		c.move.generation = generation
		if got := m.begin(&r, c.move); got != c.want {
			t.Errorf("%s: got %v", name, got)
		}
	}
}
