package placement

import "slices"

// onHostOf counts the others that share node's host and zone.
func (t *Topology) onHostOf(node uint16, others []uint16) (n int) {
	for _, other := range others {
		if t.hostOf[other] == t.hostOf[node] {
			n++
		}
	}
	return n
}

// CrowdedHost returns a holder that shares its host with another, although its
// copy could go to an emptier host without crowding a zone. Holders that are
// down or removed do not count.
func (t *Topology) CrowdedHost(holders []NodeID) (Node, bool) {
	var buffer [maxCopies]uint16
	counted := buffer[:0]
	for _, id := range holders {
		if i, known := t.indexOf[id]; known && t.m.Nodes[i].counts() {
			counted = append(counted, uint16(i))
		}
	}
	for _, node := range counted {
		if t.crowdsHost(node, counted) {
			return t.m.Nodes[node], true
		}
	}
	return Node{}, false
}

// crowdsHost reports whether one of the holders has an emptier host to go to.
func (t *Topology) crowdsHost(from uint16, holders []uint16) bool {
	if t.largestHost == 1 {
		return false
	}
	onHost, inZone := t.onHostOf(from, holders), t.inZoneOf(from, holders)
	for i := 0; onHost > 1 && i < len(t.m.Nodes); i++ {
		to := uint16(i)
		if t.m.Nodes[i].keeps() && t.onHostOf(to, holders) < onHost-1 && !slices.Contains(holders, to) &&
			(t.zoneOf[to] == t.zoneOf[from] || t.inZoneOf(to, holders) < inZone) {
			return true
		}
	}
	return false
}
