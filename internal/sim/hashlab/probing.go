package hashlab

import "math/bits"

// probingCells is the least power of two that leaves half the table free.
func probingCells(size int) int { return 1 << bits.Len(uint(2*size-1)) }

// probingPool is how many keys take turns in the table: 2^20 for a million.
func probingPool(size int) int { return max(int(int64(size)<<20/1_000_000), size+1) }

// idealProbes averages Knuth's cost of an insertion with that of a deletion,
// which also scans on to the next free cell.
func idealProbes(size int) float64 {
	free := 1 - float64(size)/float64(probingCells(size))
	insertion := (1 + 1/(free*free)) / 2
	return insertion + 1/free/2
}

// probes fills a linear-probing table, and then inserts the next key and
// deletes the oldest until each has had its turn. It returns the mean number
// of cells that an update looked at.
func probes(t trial) float64 {
	table := probingTable{cells: make([]probingCell, probingCells(t.size))}
	hashes := t.hashes(0)
	entry := func(turn int) probingCell {
		key := turn % len(hashes)
		return probingCell{key: uint32(key) + 1, home: scale(hashes[key], len(table.cells))}
	}
	// A bad function takes quadratic time, so a trial must be able to stop.
	const checkEvery = 256
	for turn := range t.size + len(hashes) {
		if turn%checkEvery == 0 && t.ctx.Err() != nil {
			break
		}
		if turn == t.size {
			table.probes = 0
		}
		table.insert(entry(turn))
		if turn >= t.size {
			table.remove(entry(turn - t.size))
		}
	}
	return float64(table.probes) / float64(2*len(hashes))
}

// probingCell is free if its key is 0.
type probingCell struct{ key, home uint32 }

type probingTable struct {
	cells  []probingCell
	probes int64
}

// seek returns the first cell from home on that holds key.
func (t *probingTable) seek(home, key uint32) uint32 {
	mask, at := uint32(len(t.cells)-1), home
	for t.cells[at].key != key {
		at = (at + 1) & mask
	}
	t.probes += int64((at-home)&mask) + 1
	return at
}

func (t *probingTable) insert(c probingCell) { t.cells[t.seek(c.home, 0)] = c }

// remove moves later keys back into the hole, so that it needs no tombstone.
func (t *probingTable) remove(c probingCell) {
	mask, hole := uint32(len(t.cells)-1), t.seek(c.home, c.key)
	for at := (hole + 1) & mask; ; at = (at + 1) & mask {
		t.probes++
		next := t.cells[at]
		if next.key == 0 {
			break
		}
		if (at-next.home)&mask >= (at-hole)&mask {
			t.cells[hole], hole = next, at
		}
	}
	t.cells[hole] = probingCell{}
}
