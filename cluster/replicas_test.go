package cluster

import (
	"testing"

	"github.com/placer/placer/placement"
)

func TestAutoReplicasRiseWithASecondNodeAndNeverFall(t *testing.T) {
	m := &Map{Choices: 2}
	expect := func(when string, external, managed int) {
		t.Helper()
		if m.Replicas(false) != external || m.Replicas(true) != managed {
			t.Errorf("%s: %d external and %d managed copies, want %d and %d", when, m.Replicas(false), m.Replicas(true), external, managed)
		}
	}
	m.Add(Member{Name: "a"}).State = placement.Removed
	m.Add(Member{Name: "a"})
	expect("with one node that was replaced", 1, 1)
	second := m.Add(Member{Name: "b"})
	expect("with two nodes", 1, 2)
	m.SetReplicas(3)
	expect("with a number", 3, 3)
	m.SetReplicas(AutoReplicas)
	expect("back at auto", 1, 2)
	second.State = placement.Removed
	m.SetReplicas(AutoReplicas)
	expect("with one node left", 1, 2)
	m.SetReplicas(1)
	expect("once lowered", 1, 1)
}
