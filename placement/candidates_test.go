package placement

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"testing"
)

// randomMap has up to 12 nodes, with capacities up to 2^40 apart.
func randomMap(random *rand.Rand) Map {
	capacities := make([]uint64, random.IntN(13))
	skew := []int{1, 3, 40}[random.IntN(3)]
	for i := range capacities {
		capacities[i] = 1 << 10 << random.IntN(skew)
	}
	m := mapOf([]Layout{Shared, Grouped}[random.IntN(2)], 1+random.IntN(4), 1+random.IntN(3), random.IntN(5), capacities...)
	for i := range m.Nodes {
		m.Nodes[i].State = []NodeState{Draining, Removed, Active}[min(2, random.IntN(12))]
	}
	return m
}

func zonesOf(t *Topology, ids []NodeID) map[string]int {
	zones := map[string]int{}
	for _, id := range ids {
		n, _ := t.Node(id)
		zones[n.ZoneName()]++
	}
	return zones
}

func TestCandidatesAreDistinctActiveAndSpread(t *testing.T) {
	for seed := range uint64(30) {
		random := rand.New(rand.NewPCG(seed, 0))
		m := randomMap(random)
		topology := mustTopology(t, m)
		var active []NodeID
		for _, n := range m.Nodes {
			if n.State == Active {
				active = append(active, n.ID)
			}
		}
		spread := min(m.Replicas, len(zonesOf(topology, active)))
		for range 200 {
			got := topology.Candidates(nil, Fingerprint(random.Uint64()))
			distinct := slices.Compact(slices.Sorted(slices.Values(got)))
			if len(got) != min(len(active), m.Replicas*m.Choices) || len(distinct) != len(got) ||
				slices.ContainsFunc(got, func(id NodeID) bool { return !slices.Contains(active, id) }) ||
				len(zonesOf(topology, got[:spread])) != spread {
				t.Fatalf("seed %d: candidates %v in %+v", seed, got, m)
			}
		}
	}
}

func TestFirstCandidatesFollowCapacity(t *testing.T) {
	const keys, total = 100_000, 100
	m := mapOf(Shared, 1, 1, 0, 1, 4, 10, 10, 25, 50)
	topology, wins := mustTopology(t, m), map[NodeID]float64{}
	for f := range Fingerprint(keys) {
		wins[topology.Candidates(nil, f)[0]]++
	}
	for _, n := range m.Nodes {
		share := float64(n.Capacity) / total
		deviation := math.Sqrt(share * (1 - share) * (1.0/keys + 1.0/slotCount))
		if got := wins[n.ID] / keys; math.Abs(got-share) > 4*deviation {
			t.Errorf("%s has %.4f of the keys and %.2f of the capacity", n.Name, got, share)
		}
	}
}

func TestGroupedChoicesComeFromTheirGroups(t *testing.T) {
	topology := mustTopology(t, mapOf(Grouped, 2, 3, 0, slices.Repeat([]uint64{1}, 9)...))
	for f := range Fingerprint(2000) {
		for i, id := range topology.Candidates(nil, f) {
			if n, _ := topology.Node(id); n.Group != i/2 {
				t.Fatalf("candidate %d of %d is in group %d", i, f, n.Group)
			}
		}
	}
}

func TestAJoinChangesOnlyTheSlotsThatItWins(t *testing.T) {
	for _, layout := range []Layout{Shared, Grouped} {
		m := mapOf(layout, 2, 2, 3, 1, 2, 3, 4, 5, 6, 4)
		after := mustTopology(t, m).tables()
		m.Nodes = m.Nodes[:6]
		for i, before := range mustTopology(t, m).tables() {
			var won, newcomer, all float64
			for slot, node := range after[i].slots {
				if node == 6 {
					won++
				} else if node != before.slots[slot] {
					t.Fatalf("%s: slot %d of table %d moved between old nodes", layout, slot, i)
				}
			}
			for _, c := range after[i].group {
				if all += float64(c.capacity); c.index == 6 {
					newcomer = float64(c.capacity)
				}
			}
			if math.Abs(won/slotCount-newcomer/all) > 0.01 {
				t.Errorf("%s: the newcomer won %.3f of table %d, and its share is %.3f", layout, won/slotCount, i, newcomer/all)
			}
		}
	}
}

func sameCandidates(a, b *Topology, name func(Node) string) bool {
	names := func(t *Topology, f Fingerprint) (names []string) {
		for _, id := range t.Candidates(nil, f) {
			n, _ := t.Node(id)
			names = append(names, name(n))
		}
		return names
	}
	for f := range Fingerprint(1000) {
		if !slices.Equal(names(a, f), names(b, f)) {
			return false
		}
	}
	return true
}

func TestWhatChangesCandidates(t *testing.T) {
	original := func() Map { return mapOf(Grouped, 2, 2, 3, 1, 1, 2, 2, 3, 3) }
	base := mustTopology(t, original())
	for name, c := range map[string]struct {
		change  func(*Map)
		changes bool
	}{
		"down":         {func(m *Map) { m.Nodes[0].Down, m.Nodes[3].Down = true, true }, false},
		"min-replicas": {func(m *Map) { m.MinReplicas = 2 }, false},
		"partitions":   {func(m *Map) { m.Partitions = 3 }, false},
		"a new disk under an old name": {func(m *Map) {
			m.Nodes = append(m.Nodes, m.Nodes[0])
			m.Nodes[0].State, m.Nodes[6].ID = Removed, 7
		}, false},
		"seed":     {func(m *Map) { m.Seed[0]++ }, true},
		"layout":   {func(m *Map) { m.Layout = Shared }, true},
		"replicas": {func(m *Map) { m.Replicas = 1 }, true},
		"choices":  {func(m *Map) { m.Choices = 3 }, true},
		"name":     {func(m *Map) { m.Nodes[0].Name = "other" }, true},
		"zone":     {func(m *Map) { m.Nodes[0].Zone = "z1" }, true},
		"capacity": {func(m *Map) { m.Nodes[0].Capacity = 9 }, true},
		"state":    {func(m *Map) { m.Nodes[0].State = Draining }, true},
		"group":    {func(m *Map) { m.Nodes[0].Group = 1 }, true},
	} {
		m := original()
		c.change(&m)
		fresh := mustTopology(t, m)
		if same := sameCandidates(base, fresh, func(n Node) string { return n.Name }); same == c.changes {
			t.Errorf("%s: candidates stay the same: %t", name, same)
		}
		// A node that has followed the map must agree with one that has just started.
		if derived, err := base.With(m); err != nil || !sameCandidates(derived, fresh, func(n Node) string { return fmt.Sprint(n.ID) }) {
			t.Errorf("%s: With and NewTopology disagree (error %v)", name, err)
		}
	}
}

func TestRendezvousShortcutChangesNoWinner(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 0))
	var contenders []contender
	for i := range uint16(8) {
		contenders = append(contenders, contender{i, random.Uint64(), 1 << random.IntN(12)})
	}
	for slot := range uint64(slotCount) {
		score := func(c contender) uint64 { return negativeLog2(mix(c.salt + (slot+1)*0x9e3779b97f4a7c15)) }
		best := contenders[0]
		for _, c := range contenders {
			if score(c)*best.capacity < score(best)*c.capacity {
				best = c
			}
		}
		if got := rendezvous(contenders, uint16(slot)); got != best.index {
			t.Fatalf("slot %d goes to %d, want %d", slot, got, best.index)
		}
	}
}

func TestIntegerLogarithmIsAccurate(t *testing.T) {
	for i := range uint64(20_000) {
		u := mix(i)>>(i%64) | 1
		if got, want := float64(negativeLog2(u))/(1<<logFractionBits), 64-math.Log2(float64(u)); math.Abs(got-want) > 2e-8 {
			t.Fatalf("−log2(%#x) = %.10f, want %.10f", u, got, want)
		}
	}
}
