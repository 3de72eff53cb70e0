package placement

import "sync/atomic"

// WithReplicas returns the topology that the map would have with another number
// of replicas, from 1 to [MaxReplicas]. It has the candidates of the objects that
// are kept at that number. A larger number counts as the largest.
func (t *Topology) WithReplicas(replicas int) *Topology {
	replicas = min(max(replicas, 1), MaxReplicas)
	if replicas == t.m.Replicas {
		return t
	}
	slot := &t.variants[replicas]
	if slot.Load() == nil {
		slot.CompareAndSwap(nil, t.derive(t.m.withReplicas(replicas), t.variants))
	}
	return slot.Load()
}

// variants are the topologies of one map by number of replicas. Each is made when it is first needed.
type variants [MaxReplicas + 1]atomic.Pointer[Topology]

// successor returns the variants of m, which keep what is still valid of their tables. v may be nil.
func (v *variants) successor(m Map) *variants {
	next := new(variants)
	for replicas := 1; v != nil && replicas <= MaxReplicas; replicas++ {
		if old := v[replicas].Load(); old != nil && replicas != m.Replicas {
			next[replicas].Store(old.derive(m.withReplicas(replicas), next))
		}
	}
	return next
}

func (m Map) withReplicas(replicas int) Map {
	m.Replicas, m.MinReplicas = replicas, min(m.MinReplicas, replicas)
	return m
}

// Mix has the sum of some objects' sizes for each number of copies that they are kept at.
type Mix map[int]uint64
