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
	slot := &t.variants.byReplicas[replicas]
	if slot.Load() == nil {
		slot.CompareAndSwap(nil, t.derive(t.m.withReplicas(replicas), t.variants))
	}
	return slot.Load()
}

// variants are the topologies of one map by number of replicas and by class. Each is made when it is first needed.
type variants struct {
	byReplicas [MaxReplicas + 1]atomic.Pointer[Topology]
	byClass    map[string]*atomic.Pointer[Topology]
	// noNodes stands for every class that no node has.
	noNodes atomic.Pointer[Topology]
}

// successor returns the variants of m, which keep what is still valid of their tables. v may be nil.
func (v *variants) successor(m Map) *variants {
	if v == nil {
		v = new(variants)
	}
	next := v.withReplicasOf(m)
	next.byClass = m.classSlots(v.byClass)
	return next
}

// withReplicasOf is successor without the classes.
func (v *variants) withReplicasOf(m Map) *variants {
	next := new(variants)
	for replicas := 1; replicas <= MaxReplicas; replicas++ {
		if old := v.byReplicas[replicas].Load(); old != nil && replicas != m.Replicas {
			next.byReplicas[replicas].Store(old.derive(m.withReplicas(replicas), next))
		}
	}
	return next
}

func (m Map) withReplicas(replicas int) Map {
	m.Replicas, m.MinReplicas = replicas, min(m.MinReplicas, replicas)
	return m
}
