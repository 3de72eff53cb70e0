package placement

// maxProbes is how many successive slots are tried for one candidate before
// the slower fallback. Changing it would change candidates.
const maxProbes = 64

// Candidates appends an object's candidates to dst: Replicas × Choices
// distinct active nodes, or all of them in a smaller cluster. The first
// Replicas are in distinct zones, as far as there are zones, and then on
// distinct hosts, as far as there are hosts.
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
			chosen = append(chosen, first[uint16(hash)])
			if len(tables) == 1 {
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
	inNewZones, onNewHosts := min(t.m.Replicas, t.activeZones), min(t.m.Replicas, t.activeHosts)
	for i, node := range chosen {
		var apart []int
		if i < inNewZones {
			apart = t.zoneOf
		} else if i < onNewHosts {
			apart = t.hostOf
		}
		if table := &tables[i]; table.slots == nil || clashes(node, chosen[:i], apart) {
			chosen[i] = t.nextCandidate(table, slotIn(table), chosen[:i], apart)
		}
	}
	return chosen
}

func (t *Topology) nextCandidate(table *choiceTable, slot uint16, chosen []uint16, apart []int) uint16 {
	if table.slots != nil {
		for probe := range uint16(maxProbes) {
			if node := table.slots[slot+probe]; !clashes(node, chosen, apart) {
				return node
			}
		}
	}
	return t.fallBack(table, slot, chosen, apart)
}

// fallBack is for skewed capacities or a small group. It holds the slot's
// rendezvous again among those who do not clash. Somebody outside the group
// always fits.
func (t *Topology) fallBack(table *choiceTable, slot uint16, chosen []uint16, apart []int) uint16 {
	var buffer [32]contender
	eligible := buffer[:0]
	for _, pool := range [][]contender{table.group, table.everyone} {
		for _, c := range pool {
			if !clashes(c.index, chosen, apart) {
				eligible = append(eligible, c)
			}
		}
		if len(eligible) > 0 {
			break
		}
	}
	return rendezvous(eligible, slot)
}

// clashes reports whether node is chosen already, or is in a chosen node's zone
// or host. apart gives each node's, and is nil if they may be shared.
func clashes(node uint16, chosen []uint16, apart []int) bool {
	for _, other := range chosen {
		if other == node || apart != nil && apart[other] == apart[node] {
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
