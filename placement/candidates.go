package placement

// maxProbes is how many successive slots are tried for one candidate before
// the slower fallback. Changing it would change candidates.
const maxProbes = 64

// Candidates appends an object's candidates to dst: Replicas × Choices
// distinct active nodes, or all of them in a smaller cluster. The first
// Replicas are in distinct zones, as far as there are zones.
func (t *Topology) Candidates(dst []NodeID, f Fingerprint) []NodeID {
	var buffer [maxCandidates]uint16
	for _, node := range t.candidates(buffer[:0], f) {
		dst = append(dst, t.ids[node])
	}
	return dst
}

// candidates returns node indexes, in the room of the empty slice chosen.
func (t *Topology) candidates(chosen []uint16, f Fingerprint) []uint16 {
	// A shortcut for one replica and up to two choices, which need no zones and one word of the hash.
	if tables := t.tables(); len(tables) <= 2 && t.m.Replicas == 1 {
		if first, last := tables[0].slots, tables[len(tables)-1].slots; first != nil && last != nil {
			hash := t.tabulation.Word(1, uint64(f))
			if chosen = append(chosen, first[uint16(hash)]); len(tables) == 1 {
				return chosen
			}
			if second := last[uint16(hash>>16)]; second != chosen[0] {
				return append(chosen, second)
			}
		}
	}
	return t.anyCandidates(chosen[:0], f)
}

func (t *Topology) anyCandidates(chosen []uint16, f Fingerprint) []uint16 {
	var hash [1 + maxCandidates/slotsPerWord]uint64
	for w := 1; w < t.tabulation.Width(); w++ {
		hash[w] = t.tabulation.Word(w, uint64(f))
	}
	slotIn := func(table *choiceTable) uint16 {
		word, shift := table.slotBits()
		return uint16(hash[word] >> shift)
	}
	tables := t.tables()
	chosen = chosen[:min(len(tables), t.active)]
	// All look-ups come first, so that their cache misses overlap.
	for i := range chosen {
		if table := &tables[i]; table.slots != nil {
			chosen[i] = table.slots[slotIn(table)]
		}
	}
	spread := min(t.m.Replicas, t.activeZones)
	for i, node := range chosen {
		if table := &tables[i]; table.slots == nil || t.clashes(node, chosen[:i], i < spread) {
			chosen[i] = t.nextCandidate(table, slotIn(table), chosen[:i], i < spread)
		}
	}
	return chosen
}

func (t *Topology) nextCandidate(table *choiceTable, slot uint16, chosen []uint16, newZone bool) uint16 {
	if table.slots != nil {
		for probe := range uint16(maxProbes) {
			if node := table.slots[slot+probe]; !t.clashes(node, chosen, newZone) {
				return node
			}
		}
	}
	return t.fallBack(table, slot, chosen, newZone)
}

// fallBack is for skewed capacities or a small group. It holds the slot's
// rendezvous again among those who do not clash. Somebody outside the group
// always fits.
func (t *Topology) fallBack(table *choiceTable, slot uint16, chosen []uint16, newZone bool) uint16 {
	var buffer [32]contender
	eligible := buffer[:0]
	for _, pool := range [][]contender{table.group, table.everyone} {
		for _, c := range pool {
			if !t.clashes(c.index, chosen, newZone) {
				eligible = append(eligible, c)
			}
		}
		if len(eligible) > 0 {
			break
		}
	}
	return rendezvous(eligible, slot)
}

func (t *Topology) clashes(node uint16, chosen []uint16, newZone bool) bool {
	for _, other := range chosen {
		if other == node || newZone && t.zoneOf[other] == t.zoneOf[node] {
			return true
		}
	}
	return false
}

// inZoneOf counts the others that share node's zone.
func (t *Topology) inZoneOf(node uint16, others []uint16) (n int) {
	for _, other := range others {
		if t.zoneOf[other] == t.zoneOf[node] {
			n++
		}
	}
	return n
}
