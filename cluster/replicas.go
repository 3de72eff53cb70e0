package cluster

import "github.com/placer/placer/placement"

// AutoReplicas is the value of [Settings.Replicas] with which external objects
// have one copy, and managed ones two once the cluster has had two nodes.
const AutoReplicas = 0

// Replicas returns how many copies a managed or an external object should have.
func (m *Map) Replicas(managed bool) int {
	switch {
	case m.Settings.Replicas != AutoReplicas:
		return m.Settings.Replicas
	case managed && m.Settings.SecondCopy:
		return 2
	default:
		return 1
	}
}

// SetReplicas changes the setting to a number, or to [AutoReplicas].
func (m *Map) SetReplicas(replicas int) {
	if replicas != m.Settings.Replicas {
		m.Settings.Replicas, m.Settings.SecondCopy = replicas, false
	}
	m.raiseAutoReplicas()
}

// raiseAutoReplicas has no counterpart: losing a node must not lower the number of copies.
func (m *Map) raiseAutoReplicas() {
	nodes := 0
	for _, member := range m.Members {
		if member.State != placement.Removed {
			nodes++
		}
	}
	if m.Settings.Replicas == AutoReplicas && nodes > 1 {
		m.Settings.SecondCopy = true
	}
}
