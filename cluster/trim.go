package cluster

import "github.com/placer/placer/placement"

// Trim gives up the imported copies beyond the cluster's replicas. It spares the
// namespaces that have their own number, even if they give that up later.
func (m *Map) Trim() {
	now := m.Tick()
	for name, entry := range m.Namespaces {
		if entry.Replicas != 0 {
			entry.TrimmedAt, entry.SparedAt = m.TrimmedAt(name), now
			m.Namespaces[name] = entry
		}
	}
	m.Settings.TrimmedAt = now
}

// TrimNamespace gives up the imported copies beyond one namespace's replicas.
func (m *Map) TrimNamespace(namespace placement.Namespace) {
	entry := m.Namespaces[namespace]
	entry.TrimmedAt = m.Tick()
	m.SetNamespace(namespace, entry)
}

// TrimmedAt returns the map's clock when the operator last gave up a namespace's imported copies beyond its replicas.
func (m *Map) TrimmedAt(namespace placement.Namespace) uint64 {
	entry := m.Namespaces[namespace]
	// If the cluster's last trim spared the namespace, the entry has the last one that did not.
	if entry.SparedAt == m.Settings.TrimmedAt {
		return entry.TrimmedAt
	}
	return max(entry.TrimmedAt, m.Settings.TrimmedAt)
}
