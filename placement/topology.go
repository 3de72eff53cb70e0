package placement

import (
	"slices"
	"strconv"
	"sync"

	"github.com/placer/placer/hashing"
)

// Fingerprint is a namespace and a key, reduced to 64 bits under a map's seed.
type Fingerprint uint64

const slotsPerWord = 4

// Topology is a map prepared for look-ups. It never changes, and is safe for
// concurrent use.
type Topology struct {
	m       Map
	reducer *hashing.Reducer
	// Word 0 picks the partition, and each 16 bits after it pick a slot.
	tabulation *hashing.Tabulation

	// Inside this package a node is its index in m.Nodes.
	indexOf map[NodeID]int
	zoneOf  []int
	zones   int // zones with an active or draining node
	// zoneLimit is the most copies of an object that one zone may hold: 1,
	// unless there are fewer zones than replicas.
	zoneLimit   int
	active      int
	activeZones int

	// tables is built on first use: most changes to a map leave it as it was.
	tables func() []choiceTable
}

// NewTopology checks m and prepares it.
func NewTopology(m Map) (*Topology, error) { return new(Topology).With(m) }

// With is [NewTopology], but shares with t whatever the change leaves valid.
func (t *Topology) With(m Map) (*Topology, error) {
	if err := m.Validate(); err != nil {
		return nil, err
	}
	m.Nodes = slices.Clone(m.Nodes)
	next := &Topology{m: m, reducer: t.reducer, tabulation: t.tabulation, tables: t.tables}
	next.indexNodes()
	if t.reducer == nil || m.Seed != t.m.Seed || m.Replicas != t.m.Replicas || m.Choices != t.m.Choices {
		next.reducer = hashing.NewReducer(m.Seed)
		next.tabulation = hashing.NewTabulation(m.Seed, 1+(m.Replicas*m.Choices+slotsPerWord-1)/slotsPerWord)
		next.tables = nil
	}
	if next.tables == nil || m.Layout != t.m.Layout || !slices.EqualFunc(m.Nodes, t.m.Nodes, winsSameSlots) {
		next.tables = sync.OnceValue(next.buildTables)
	}
	return next, nil
}

func winsSameSlots(a, b Node) bool {
	return a.Name == b.Name && a.Capacity == b.Capacity && a.State == b.State && a.Group == b.Group
}

func (t *Topology) indexNodes() {
	t.indexOf = make(map[NodeID]int, len(t.m.Nodes))
	t.zoneOf = make([]int, len(t.m.Nodes))
	zoneIndex := map[string]int{}
	activeZones := map[int]bool{}
	var zoneSizes []int
	for i, n := range t.m.Nodes {
		t.indexOf[n.ID] = i
		if n.State == Removed {
			t.zoneOf[i] = -1
			continue
		}
		zone, known := zoneIndex[n.ZoneName()]
		if !known {
			zone = len(zoneSizes)
			zoneIndex[n.ZoneName()] = zone
			zoneSizes = append(zoneSizes, 0)
		}
		t.zoneOf[i] = zone
		zoneSizes[zone]++
		if n.State == Active {
			t.active++
			activeZones[zone] = true
		}
	}
	t.zones, t.activeZones = len(zoneSizes), len(activeZones)
	for t.zoneLimit = 1; t.zoneLimit < t.m.Replicas; t.zoneLimit++ {
		room := 0
		for _, size := range zoneSizes {
			room += min(size, t.zoneLimit)
		}
		if room >= t.m.Replicas {
			break
		}
	}
}

// choiceTable maps the hash for one place in the candidate list to a node.
type choiceTable struct {
	hashIndex int
	slots     *slotTable  // nil if the group is empty
	group     []contender // those who contend for the slots
	everyone  []contender
}

// buildTables lists the tables in candidate order: the first choice for every
// replica, then the second, and so on. Each is salted by its replica and
// choice, so that changing the number of replicas keeps the other tables.
func (t *Topology) buildTables() []choiceTable {
	var tables []choiceTable
	for choice := range t.m.Choices {
		for replica := range t.m.Replicas {
			table := choiceTable{hashIndex: replica*t.m.Choices + choice}
			domain := t.reducer.Reduce(0, "slots/"+strconv.Itoa(table.hashIndex))
			for i, n := range t.m.Nodes {
				if n.State != Active {
					continue
				}
				salt := t.tabulation.Word(0, t.reducer.Reduce(domain, n.Name))
				c := contender{index: uint16(i), salt: salt, capacity: n.Capacity}
				table.everyone = append(table.everyone, c)
				if t.m.Layout == Shared || n.Group == choice {
					table.group = append(table.group, c)
				}
			}
			table.slots = newSlotTable(table.group)
			tables = append(tables, table)
		}
	}
	return tables
}

// Map returns the map. The caller must not change its nodes.
func (t *Topology) Map() Map { return t.m }

// Node returns the node with an ID, which may be a removed one.
func (t *Topology) Node(id NodeID) (Node, bool) {
	i, known := t.indexOf[id]
	if !known {
		return Node{}, false
	}
	return t.m.Nodes[i], true
}

// Fingerprint reduces a key. It depends on the seed alone.
func (t *Topology) Fingerprint(namespace Namespace, key Key) Fingerprint {
	return Fingerprint(t.reducer.Reduce(t.reducer.Reduce(0, string(namespace)), key.binary))
}

// Partition returns the partition that records an object, and an independent
// hash for finding the object within it.
func (t *Topology) Partition(f Fingerprint) (partition Partition, within uint32) {
	word := t.tabulation.Word(0, uint64(f))
	return Partition(word >> 32 * uint64(t.m.Partitions) >> 32), uint32(word)
}
