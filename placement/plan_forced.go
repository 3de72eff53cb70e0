package placement

import (
	"math"
	"slices"
)

// isSound reports whether holders need no repair, drain, drop or change of class.
func (w *worksheet) isSound(holders []uint16) bool {
	if len(holders) != w.copies {
		return false
	}
	for _, node := range holders {
		if w.mustLeave(node) {
			return false
		}
	}
	return !w.in.isCrowded(holders, w.zoneLimit) &&
		!slices.ContainsFunc(holders, func(node uint16) bool { return w.in.crowdsHost(node, holders) })
}

// isCrowded reports whether a zone has more than its limit of the holders, or
// two while another zone has none.
func (t *Topology) isCrowded(holders []uint16, zoneLimit int) bool {
	most := 0
	for i, node := range holders {
		most = max(most, t.inZoneOf(node, holders[:i])+1)
	}
	return most > zoneLimit || most > 1 && t.zonesIn(holders) < t.zones
}

// force turns w.now into sound holders, and reports what stops it.
func (w *worksheet) force(o *Object, candidates []uint16) {
	if !slices.ContainsFunc(w.was, w.isAlive) {
		w.blockWithoutSource(o)
		return
	}
	for len(w.now) > w.copies {
		if !w.dropSurplus(o, candidates) {
			w.blockSurplus(o)
			return
		}
	}
	for progress := true; progress; {
		progress = w.addCopy(o, candidates) || w.drainCopy(o, candidates) ||
			w.spreadOverZones(o, candidates) || w.spreadOverHosts(o, candidates)
	}
	w.blockWithoutTarget(o)
}

func (w *worksheet) isAlive(node uint16) bool { return w.nodes[node].Alive }

func (w *worksheet) isDraining(node uint16) bool { return w.nodes[node].draining }

// isOutside reports whether a holder is not of the object's class. Its copy counts
// until it has been replaced, but takes up no place in its zone or on its host.
func (w *worksheet) isOutside(node uint16) bool { return !w.in.has(node) }

func (w *worksheet) mustLeave(node uint16) bool { return w.isDraining(node) || w.isOutside(node) }

// dropSurplus drops a copy if enough live ones remain.
func (w *worksheet) dropSurplus(o *Object, candidates []uint16) bool {
	live := 0
	for _, node := range w.now {
		if w.isAlive(node) {
			live++
		}
	}
	if live < w.copies {
		return false
	}
	node, found := w.leastUseful(o, candidates, func(node uint16) bool {
		if w.isAlive(node) {
			return live > w.copies
		}
		return w.mustLeave(node)
	})
	// If the copy in a crowded zone is a silent one, wait rather than lose a zone.
	if !found || !w.mustLeave(node) && w.in.inZoneOf(node, w.now) == 1 && w.in.zonesIn(w.now) <= w.copies {
		return false
	}
	w.removeHolder(o, node)
	return true
}

func (t *Topology) zonesIn(holders []uint16) (zones int) {
	for i, node := range holders {
		if t.inZoneOf(node, holders[:i]) == 0 {
			zones++
		}
	}
	return zones
}

func (w *worksheet) addCopy(o *Object, candidates []uint16) bool {
	if len(w.now) >= w.copies {
		return false
	}
	to, found := w.forcedTarget(o, candidates, w.now, w.zoneLimit, w.zoneLimit)
	if found {
		w.addHolder(o, to)
	}
	return found
}

func (w *worksheet) drainCopy(o *Object, candidates []uint16) bool {
	for _, from := range w.now {
		if w.mustLeave(from) && w.replaceHolder(o, candidates, from, w.zoneLimit, w.zoneLimit) {
			return true
		}
	}
	return false
}

// spreadOverZones moves a copy out of a crowded zone.
func (w *worksheet) spreadOverZones(o *Object, candidates []uint16) bool {
	if !w.in.isCrowded(w.now, w.zoneLimit) {
		return false
	}
	from, found := w.leastUseful(o, candidates, func(node uint16) bool {
		return w.isAlive(node) && w.in.inZoneOf(node, w.now) > 1
	})
	if !found {
		return false
	}
	perZone := 1
	if w.in.inZoneOf(from, w.now) > w.zoneLimit {
		perZone = w.zoneLimit
	}
	return w.replaceHolder(o, candidates, from, perZone, perZone)
}

// spreadOverHosts moves a copy off a crowded host, and crowds no zone by it.
func (w *worksheet) spreadOverHosts(o *Object, candidates []uint16) bool {
	from, found := w.leastUseful(o, candidates, func(node uint16) bool {
		return w.isAlive(node) && w.in.crowdsHost(node, w.now)
	})
	return found && w.replaceHolder(o, candidates, from, min(w.in.inZoneOf(from, w.now), w.zoneLimit), w.in.onHostOf(from, w.now)-1)
}

func (w *worksheet) replaceHolder(o *Object, candidates []uint16, from uint16, perZone, perHost int) bool {
	var buffer [maxCopies]uint16
	to, found := w.forcedTarget(o, candidates, withoutNode(buffer[:0], w.now, from), perZone, perHost)
	if found {
		w.removeHolder(o, w.toGiveUp(from, to))
		w.addHolder(o, to)
	}
	return found
}

// toGiveUp returns the holder that a new copy replaces. Of those outside the class, one in the
// new copy's zone goes first, so that the object stays spread if the class cannot take them all.
func (w *worksheet) toGiveUp(from, to uint16) uint16 {
	if w.isDraining(from) || !w.isOutside(from) {
		return from
	}
	for _, node := range w.now {
		if w.isOutside(node) && w.t.zoneOf[node] == w.t.zoneOf[to] {
			return node
		}
	}
	return from
}

func withoutNode(dst, nodes []uint16, unwanted uint16) []uint16 {
	for _, node := range nodes {
		if node != unwanted {
			dst = append(dst, node)
		}
	}
	return dst
}

func (w *worksheet) addHolder(o *Object, node uint16) {
	w.now = append(w.now, node)
	w.arrive(node, o.Size, w.was)
}

func (w *worksheet) removeHolder(o *Object, node uint16) {
	w.now = withoutNode(w.now[:0], w.now, node)
	w.leave(node, o.Size, w.was)
}

// leastUseful picks among the eligible holders: one beyond its zone's limit,
// else one that must leave, else one in the most crowded zone, else one on the most
// crowded host, else one that is no candidate, and among equals the fullest. The
// limit comes before draining so that a draining node's copy stays while it is
// the only one in a needed zone.
func (w *worksheet) leastUseful(o *Object, candidates []uint16, eligible func(uint16) bool) (worst uint16, found bool) {
	const (
		offCandidate = 1
		perHostMate  = 1 << 1
		perZoneMate  = 1 << 9
		leaving      = 1 << 17
		beyondLimit  = 1 << 18
	)
	worstRank, worstPressure := 0, 0.0
	for _, node := range w.now {
		if !eligible(node) {
			continue
		}
		// Copies outside the class may have to stay for long, so they should be spread too.
		spread := w.in
		if w.isOutside(node) {
			spread = w.t
		}
		inZone := spread.inZoneOf(node, w.now)
		rank := inZone*perZoneMate + spread.onHostOf(node, w.now)*perHostMate
		if inZone > w.zoneLimit && !w.isOutside(node) {
			rank += beyondLimit
		}
		if w.mustLeave(node) {
			rank += leaving
		}
		if !slices.Contains(candidates, node) {
			rank += offCandidate
		}
		pressure := w.nodes[node].pressure(-float64(o.Size) / 2)
		if rank > worstRank || rank == worstRank && pressure > worstPressure {
			worst, worstRank, worstPressure, found = node, rank, pressure, true
		}
	}
	return worst, found
}

// forcedTarget picks a node to join staying, in the order of [Chooser.pick]:
// emptier zones first, then emptier hosts, and then the candidates before the others.
func (w *worksheet) forcedTarget(o *Object, candidates, staying []uint16, maxPerZone, maxPerHost int) (best uint16, found bool) {
	for perZone := 1; perZone <= maxPerZone; perZone++ {
		for perHost := 1; perHost <= min(perZone, maxPerHost, w.in.largestHost); perHost++ {
			for _, pool := range [][]uint16{candidates, w.in.members} {
				best, found = w.leastPressed(o, pool, staying, perZone, perHost)
				if found {
					return best, true
				}
			}
		}
	}
	return 0, false
}

func (w *worksheet) leastPressed(o *Object, pool, staying []uint16, perZone, perHost int) (best uint16, found bool) {
	bestPressure := math.Inf(1)
	for _, node := range pool {
		n := &w.nodes[node]
		pressure := n.pressure(float64(o.Size) / 2)
		if pressure < bestPressure && n.open && w.in.inZoneOf(node, staying) < perZone && w.in.onHostOf(node, staying) < perHost &&
			!slices.Contains(w.now, node) && (slices.Contains(w.was, node) || n.hasRoom(o.Size, o.Managed) && !w.avoids(o, node)) {
			best, bestPressure, found = node, pressure, true
		}
	}
	return best, found
}
