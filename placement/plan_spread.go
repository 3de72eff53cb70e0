package placement

import (
	"cmp"
	"slices"
)

// domain is the cluster, a zone, a host or a node, with the fewest and the most
// copies of one object that it holds when the object is spread as it should be.
type domain struct {
	fewest, most int
	parts        []domain // none for a node
	node         int      // for a node, its index
}

// spread returns the nodes that keep copies, by zone and host. The result's own
// bounds are both copies, unless there are too few nodes or zones.
func (t *Topology) spread(copies int) domain {
	cluster := t.domains()
	// A place is where a zone's next copy would go. Places fill in ascending order.
	type place struct{ inZone, onHost int }
	order := func(a, b place) int { return cmp.Or(a.inZone-b.inZone, a.onHost-b.onHost) }
	places := make([][]place, len(cluster.parts))
	for z, zone := range cluster.parts {
		for onHost := 1; onHost <= t.largestHost; onHost++ {
			for _, host := range zone.parts {
				if len(host.parts) >= onHost && len(places[z]) < t.zoneLimits[copies] {
					places[z] = append(places[z], place{len(places[z]) + 1, onHost})
				}
			}
		}
	}
	taken := slices.SortedFunc(slices.Values(slices.Concat(places...)), order)
	taken = taken[:min(len(taken), copies)]
	cluster.fewest, cluster.most = len(taken), len(taken)
	for z := range cluster.parts {
		zone, depth := &cluster.parts[z], 0
		for _, p := range places[z] {
			// Any of the places that tie with the last may be the ones to stay empty.
			last := order(p, taken[len(taken)-1])
			if last <= 0 {
				zone.most, depth = zone.most+1, p.onHost
			}
			if last < 0 {
				zone.fewest++
			}
		}
		for h := range zone.parts {
			host := &zone.parts[h]
			host.fewest, host.most = min(len(host.parts), max(depth-1, 0)), min(len(host.parts), depth)
		}
	}
	return cluster
}

// domains returns the tree of the nodes that keep copies. Only nodes have their bounds.
func (t *Topology) domains() (cluster domain) {
	hosts := make([]domain, t.hosts)
	for i, n := range t.m.Nodes {
		if n.keeps() {
			host := &hosts[t.hostOf[i]]
			host.parts = append(host.parts, domain{most: 1, node: i})
		}
	}
	zones := make([]domain, t.zones)
	for _, host := range hosts {
		if len(host.parts) > 0 {
			zone := &zones[t.zoneOf[host.parts[0].node]]
			zone.parts = append(zone.parts, host)
		}
	}
	cluster.parts = slices.DeleteFunc(zones, func(zone domain) bool { return len(zone.parts) == 0 })
	return cluster
}

// nodes returns the indexes of the domain's nodes.
func (d domain) nodes() (nodes []int) {
	if len(d.parts) == 0 {
		return []int{d.node}
	}
	for _, part := range d.parts {
		nodes = append(nodes, part.nodes()...)
	}
	return nodes
}
