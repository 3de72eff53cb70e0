package placement

import (
	"slices"
	"unsafe"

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
	ids     []NodeID
	members []uint16 // the nodes that are not removed
	// zoneOf numbers the zones. A removed node has a negative zone and host of its own.
	zoneOf []int
	zones  int // zones with an active or draining node
	// hostOf numbers the hosts. One that spans zones has a number in each.
	hostOf      []int
	hosts       int
	largestHost int // in nodes
	// zoneLimits has, for each number of copies, the most that one zone may hold:
	// 1, unless there are fewer zones than copies.
	zoneLimits                       [maxCopies + 1]int
	active, activeZones, activeHosts int

	lazy     *lazyTables
	variants *variants
}

// NewTopology checks m and prepares it.
func NewTopology(m Map) (*Topology, error) { return new(Topology).With(m) }

// With is [NewTopology], but shares with t whatever the change leaves valid.
func (t *Topology) With(m Map) (*Topology, error) {
	if err := m.Validate(); err != nil {
		return nil, err
	}
	m.Nodes = slices.Clone(m.Nodes)
	return t.derive(m, t.variants.successor(m)), nil
}

// derive prepares a valid map.
func (t *Topology) derive(m Map, v *variants) *Topology {
	next := &Topology{m: m, reducer: t.reducer, tabulation: t.tabulation, lazy: t.lazy, variants: v}
	next.indexNodes()
	if t.reducer == nil || m.Seed != t.m.Seed || m.Replicas != t.m.Replicas || m.Choices != t.m.Choices {
		next.reducer = hashing.NewReducer(m.Seed)
		next.tabulation = hashing.NewTabulation(m.Seed, 1+(m.Replicas*m.Choices+slotsPerWord-1)/slotsPerWord)
		next.lazy = nil
	}
	if next.lazy == nil || m.Layout != t.m.Layout || !slices.EqualFunc(m.Nodes, t.m.Nodes, winsSameSlots) {
		next.lazy = t.lazy.successor()
	}
	return next
}

func winsSameSlots(a, b Node) bool {
	return a.Name == b.Name && a.Capacity == b.Capacity && a.State == b.State && a.Group == b.Group
}

func (t *Topology) indexNodes() {
	count := len(t.m.Nodes)
	t.indexOf = make(map[NodeID]int, count)
	t.ids, t.zoneOf, t.hostOf = make([]NodeID, count), make([]int, count), make([]int, count)
	var zones, hosts groups
	for i, n := range t.m.Nodes {
		t.indexOf[n.ID], t.ids[i] = i, n.ID
		if n.State == Removed {
			t.zoneOf[i], t.hostOf[i] = -1-i, -1-i
			continue
		}
		t.members = append(t.members, uint16(i))
		t.zoneOf[i] = zones.add(n.ZoneName(), n.State == Active)
		t.hostOf[i] = hosts.add(n.ZoneName()+"\n"+n.HostName(), n.State == Active)
		t.largestHost = max(t.largestHost, hosts.sizes[t.hostOf[i]])
		if n.State == Active {
			t.active++
		}
	}
	t.zones, t.activeZones = len(zones.sizes), len(zones.active)
	t.hosts, t.activeHosts = len(hosts.sizes), len(hosts.active)
	for copies := 1; copies <= maxCopies; copies++ {
		limit := max(t.zoneLimits[copies-1], 1)
		for limit < copies && zones.room(limit) < copies {
			limit++
		}
		t.zoneLimits[copies] = limit
	}
}

// groups numbers the zones or the hosts, and counts their nodes.
type groups struct {
	numbers map[string]int
	sizes   []int
	active  map[int]bool
}

func (g *groups) add(name string, active bool) int {
	if g.numbers == nil {
		g.numbers, g.active = map[string]int{}, map[int]bool{}
	}
	number, known := g.numbers[name]
	if !known {
		number = len(g.sizes)
		g.numbers[name], g.sizes = number, append(g.sizes, 0)
	}
	g.sizes[number]++
	if active {
		g.active[number] = true
	}
	return number
}

// room is how many copies of an object fit, with at most limit in each group.
func (g *groups) room(limit int) (copies int) {
	for _, size := range g.sizes {
		copies += min(size, limit)
	}
	return copies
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
	return t.In(namespace).Fingerprint(key)
}

// Keyspace fingerprints the keys of one namespace, whose name it has hashed once for all.
type Keyspace struct {
	reducer *hashing.Reducer
	domain  uint64
}

// In returns a namespace's keyspace, which serves for every map with the same seed.
func (t *Topology) In(namespace Namespace) Keyspace {
	return Keyspace{t.reducer, t.reducer.Reduce(0, string(namespace))}
}

// Fingerprint is [Topology.Fingerprint].
func (s Keyspace) Fingerprint(key Key) Fingerprint {
	return Fingerprint(s.reducer.Reduce(s.domain, key.binary))
}

// FingerprintText is [ParseKey] and then [Keyspace.Fingerprint], for callers
// who do not keep the key. Unlike those, it never allocates for a valid key.
func (s Keyspace) FingerprintText(text string) (Fingerprint, error) {
	if isDigestLength(len(text)) {
		var buffer digestBuffer
		if binary := buffer.decode(text); binary != nil {
			return s.Fingerprint(Key{unsafe.String(&binary[0], len(binary))}), nil
		}
	}
	if err := checkText("key", text, MaxKeyLength); err != nil {
		return 0, err
	}
	return s.Fingerprint(Key{text}), nil
}

// Partition returns the partition that records an object, and an independent
// hash for finding the object within it.
func (t *Topology) Partition(f Fingerprint) (partition Partition, within uint32) {
	word := t.tabulation.Word(0, uint64(f))
	return Partition(word >> 32 * uint64(t.m.Partitions) >> 32), uint32(word)
}
