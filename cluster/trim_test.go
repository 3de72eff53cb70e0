package cluster

import (
	"testing"

	"github.com/placer/placer/placement"
)

func TestATrimSparesNamespacesWithTheirOwnReplicas(t *testing.T) {
	m := new(Map)
	setReplicas := func(namespace placement.Namespace, replicas int) {
		entry := m.Namespaces[namespace]
		entry.Replicas = replicas
		m.SetNamespace(namespace, entry)
	}
	want := func(when string, own, plain uint64) {
		t.Helper()
		if m.TrimmedAt("own") != own || m.TrimmedAt("plain") != plain {
			t.Errorf("%s: they were trimmed at %d and %d, want %d and %d", when, m.TrimmedAt("own"), m.TrimmedAt("plain"), own, plain)
		}
	}
	m.Trim()
	setReplicas("own", 2)
	want("after a trim that came before its own replicas", 1, 1)
	m.Trim()
	want("after a trim that spares it", 1, 2)
	setReplicas("own", 0)
	want("when it follows the cluster again", 1, 2)
	m.TrimNamespace("own")
	want("after its own trim", 3, 2)
	m.Trim()
	want("after a trim that includes it", 4, 4)
}
