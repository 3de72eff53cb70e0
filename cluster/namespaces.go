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
	// Quota is in bytes, with each object counted once. A quota of 0 is none.
	Quota        uint64 `json:"quota,omitempty"`
	QuotaObjects uint64 `json:"quota_objects,omitempty"`
	// Removal is empty unless the namespace is closed to writes.
	Removal Removal `json:"removal,omitempty"`
	// TrimmedAt is as in [Settings], for this namespace alone. SparedAt is the last
	// of the cluster's trims that did not apply to it. See [Map.TrimmedAt].
	TrimmedAt uint64 `json:"trimmed_at,omitempty"`
	SparedAt  uint64 `json:"spared_at,omitempty"`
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

// Removal says how a namespace is being removed.
type Removal string

const (
	// RemoveAll deletes the objects, and frees the name when their drops are done.
	RemoveAll Removal = "all"
	// RemoveIfEmpty frees the name if it has no records, and otherwise opens it again.
	RemoveIfEmpty Removal = "if-empty"
)

// Epoch returns a namespace's collection epoch.
func (m *Map) Epoch(namespace placement.Namespace) uint64 {
	return cmp.Or(m.Epochs[namespace], m.FirstEpoch)
}

// FreeNamespace forgets a namespace that has no records. If the name is used again, its epoch is
// above every earlier one. So an old collector spares the new objects, and an old writer checks its chunks again.
func (m *Map) FreeNamespace(namespace placement.Namespace) {
	m.FirstEpoch = max(m.FirstEpoch, m.Epochs[namespace]) + 1
	m.CollectionFence++
	delete(m.Epochs, namespace)
	delete(m.Namespaces, namespace)
	if m.BareNamespace == namespace {
		m.BareNamespace = ""
	}
}

// policies counts the namespaces that have settings of their own.
func (m *Map) policies() (n int) {
	for _, entry := range m.Namespaces {
		if entry != (Namespace{Removal: entry.Removal}) {
			n++
		}
	}
	return n
}
