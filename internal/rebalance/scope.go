package rebalance

import (
	"slices"
	"strings"
	"time"

	"github.com/placer/placer/internal/each"
	"github.com/placer/placer/placement"
)

// Scope is the namespaces that a mover may work in. It is their sorted names, with
// slashes between them, so that it can be compared and be the key of a map.
type Scope string

// AllNamespaces is the scope of a mover that is not limited.
const AllNamespaces Scope = ""

// ScopeOf returns the scope of some namespaces, or [AllNamespaces] for none.
func ScopeOf(namespaces []placement.Namespace) Scope {
	names := each.Map(namespaces, func(n placement.Namespace) string { return string(n) })
	slices.Sort(names)
	return Scope(strings.Join(slices.Compact(names), "/"))
}

// named returns the namespaces of a limited scope.
func (s Scope) named() []placement.Namespace {
	if s == AllNamespaces {
		return nil
	}
	return each.Map(strings.Split(string(s), "/"), func(name string) placement.Namespace { return placement.Namespace(name) })
}

// covers is true of the empty name, which stands for any namespace, only if s is not limited.
func (s Scope) covers(namespace placement.Namespace) bool {
	for name := range strings.SplitSeq(string(s), "/") {
		if name == string(namespace) {
			return true
		}
	}
	return s == AllNamespaces
}

// laneFor names the lane of a task. Namespaces share a node's lane until a limited mover
// asks for them, so the number of lanes grows with the tokens and not with the namespaces.
func (q *queue) laneFor(node placement.NodeID, managed bool, namespace placement.Namespace) laneID {
	if managed || !q.apart[namespace] {
		namespace = ""
	}
	return laneID{node, managed, namespace}
}

// setApart gives namespaces lanes of their own in a partition. A lane holds only so
// many tasks, so in a shared one, tasks that nobody does would keep the others out.
func (d *Dispatcher) setApart(q *queue, namespaces []placement.Namespace) {
	d.mu.Lock()
	done := !slices.ContainsFunc(namespaces, func(n placement.Namespace) bool { return !q.apart[n] })
	d.mu.Unlock()
	if done {
		return
	}
	q.scanning.Lock()
	defer q.scanning.Unlock()
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, namespace := range namespaces {
		q.apart[namespace] = true
	}
	q.scanned, q.looked = scan{}, time.Time{}
	for id, shared := range q.lanes {
		if id.managed || id.namespace != "" {
			continue
		}
		for o, e := range shared.entries {
			if own := q.laneFor(id.node, false, o.namespace); own != id {
				q.lane(own).entries[o] = e
				delete(shared.entries, o)
			}
		}
		// Of planned moves there may be only sums. Besides, a plan that has waited for its mover is out of date.
		if shared.plannedWork().tasks() > 0 {
			q.setAssignment(assignment{}) // the coordinator will notice, and plan again
		}
	}
}
