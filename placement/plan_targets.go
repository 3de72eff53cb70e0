package placement

// zoneSpread says how an object's copies fall on the nodes that keep copies.
type zoneSpread struct {
	members [][]int // node indexes, by zone
	// depth is the most copies that a zone gets. Each gets at least one fewer,
	// if it has the nodes.
	depth int
	// copies is Replicas, unless there are too few nodes or zones.
	copies int
}

func (t *Topology) spread() zoneSpread {
	s := zoneSpread{members: make([][]int, t.zones)}
	for i, n := range t.m.Nodes {
		if n.keeps() {
			s.members[t.zoneOf[i]] = append(s.members[t.zoneOf[i]], i)
		}
	}
	for s.depth < t.zoneLimit && s.copies < t.m.Replicas {
		s.depth++
		for _, members := range s.members {
			if len(members) >= s.depth {
				s.copies++
			}
		}
	}
	s.copies = min(s.copies, t.m.Replicas)
	return s
}

// bounds returns the fewest and the most copies of an object in a zone.
func (s zoneSpread) bounds(zone int) (fewest, most int) {
	return min(len(s.members[zone]), s.depth-1), min(len(s.members[zone]), s.depth)
}

// aim sets the targets by pouring total bytes into the cluster, so that fills
// are as equal as zones allow, and no node has more than one of every object.
func (p *planner) aim(total, meanSize float64) {
	s := p.t.spread()
	oneOfEach := total / float64(max(s.copies, 1))
	nodeBytes := func(node int, fill float64) float64 {
		return min(max(fill*float64(p.t.m.Nodes[node].Capacity)-float64(p.nodes[node].Fixed), 0), oneOfEach)
	}
	freeZoneBytes := func(zone int, fill float64) (sum float64) {
		for _, node := range s.members[zone] {
			sum += nodeBytes(node, fill)
		}
		return sum
	}
	zoneBytes := func(zone int, fill float64) float64 {
		fewest, most := s.bounds(zone)
		return min(max(freeZoneBytes(zone, fill), float64(fewest)*oneOfEach), float64(most)*oneOfEach)
	}
	brim := 0.0 // a fill at which every node has all that it can
	for i, n := range p.t.m.Nodes {
		brim = max(brim, (oneOfEach+float64(p.nodes[i].Fixed))/float64(n.Capacity))
	}
	clusterFill := fillFor(total, brim, func(fill float64) (sum float64) {
		for zone := range s.members {
			sum += zoneBytes(zone, fill)
		}
		return sum
	})
	p.target, p.band = make([]float64, len(p.nodes)), make([]float64, len(p.nodes))
	for zone, members := range s.members {
		fill := fillFor(zoneBytes(zone, clusterFill), brim, func(fill float64) float64 { return freeZoneBytes(zone, fill) })
		for _, node := range members {
			// Whole bytes, so that rounding never puts a level node outside its band.
			p.target[node] = float64(uint64(nodeBytes(node, fill) + 0.5))
			p.band[node] = max(p.tolerance*max(p.target[node]+float64(p.nodes[node].Fixed), 1), meanSize)
		}
	}
}

// fillFor bisects for the least fill, up to brim, at which held reaches bytes.
func fillFor(bytes, brim float64, held func(fill float64) float64) float64 {
	low, high := 0.0, brim
	for range 128 {
		if middle := (low + high) / 2; held(middle) < bytes {
			low = middle
		} else {
			high = middle
		}
	}
	return high
}
