package cluster

import (
	"cmp"

	"github.com/placer/placer/placement"
)

// Namespace is a namespace's entry in the map. The zero value stands for the cluster's defaults.
type Namespace struct {
	// Replicas is 0 for the cluster's setting.
	Replicas int `json:"replicas,omitempty"`
	// Class is empty for any node.
	Class string `json:"class,omitempty"`
}

// Policy returns how the managed or external objects of a namespace are kept.
func (m *Map) Policy(namespace placement.Namespace, managed bool) placement.Policy {
	entry := m.Namespaces[namespace]
	return placement.Policy{Copies: cmp.Or(entry.Replicas, m.Replicas(managed)), Class: entry.Class}
}

// SetNamespace replaces a namespace's entry.
func (m *Map) SetNamespace(namespace placement.Namespace, entry Namespace) {
	if entry == (Namespace{}) {
		delete(m.Namespaces, namespace)
		return
	}
	if m.Namespaces == nil {
		m.Namespaces = map[placement.Namespace]Namespace{}
	}
	m.Namespaces[namespace] = entry
}
