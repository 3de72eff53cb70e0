package placement

import (
	"cmp"
	"slices"
	"sync/atomic"
)

// For returns the topology that has the candidates of the objects with a policy.
// If the policy has a class, the other nodes count as removed in it, so its zones
// and hosts are those of the class.
func (t *Topology) For(p Policy) *Topology {
	return t.inClass(p.Class).WithReplicas(cmp.Or(p.Copies, t.m.Replicas))
}

// inClass returns the topology of a class, or t if the class is empty.
func (t *Topology) inClass(class string) *Topology {
	if class == "" {
		return t
	}
	slot := cmp.Or(t.variants.byClass[class], &t.variants.noNodes)
	if slot.Load() == nil {
		slot.CompareAndSwap(nil, t.derive(t.m.inClass(class), new(variants)))
	}
	return slot.Load()
}

// classSlots has a place for the topology of each of m's classes. Those that were in use in
// earlier keep what is still valid of their tables.
func (m Map) classSlots(earlier map[string]*atomic.Pointer[Topology]) map[string]*atomic.Pointer[Topology] {
	slots := map[string]*atomic.Pointer[Topology]{}
	for _, n := range m.Nodes {
		if n.Class == "" || slots[n.Class] != nil {
			continue
		}
		slots[n.Class] = new(atomic.Pointer[Topology])
		if slot := earlier[n.Class]; slot != nil && slot.Load() != nil {
			old, confined := slot.Load(), m.inClass(n.Class)
			slots[n.Class].Store(old.derive(confined, old.variants.withReplicasOf(confined)))
		}
	}
	return slots
}

// inClass returns the map of one class. Every node keeps its index. The layout is always
// Shared, since groups are made even for the whole cluster, and a class may be all in one.
func (m Map) inClass(class string) Map {
	m.Layout, m.Nodes = Shared, slices.Clone(m.Nodes)
	for i, n := range m.Nodes {
		if n.Class != class {
			m.Nodes[i].State = Removed
		}
	}
	return m
}

// has reports whether a node is neither removed nor outside the topology's class.
func (t *Topology) has(node uint16) bool { return t.zoneOf[node] >= 0 }
