package placement

import (
	"errors"
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"
)

func chooserWith(t *Topology, bytes map[NodeID]uint64, dead ...NodeID) *Chooser {
	c := NewChooser(t, time.Second)
	c.Observe(t, func(id NodeID) Load { return Load{Bytes: bytes[id], Alive: !slices.Contains(dead, id)} }, 1, 0)
	return c
}

func TestChoiceAmongCandidates(t *testing.T) {
	topology := mustTopology(t, mapOf(Shared, 1, 2, 0, 100, 100, 100))
	for f := range Fingerprint(50) {
		candidates := topology.Candidates(nil, f)
		left, right := candidates[0], candidates[1]
		other := 6 - left - right
		for name, c := range map[string]struct {
			bytes       map[NodeID]uint64
			dead, avoid []NodeID
			want        NodeID
		}{
			"a tie goes left":              {want: left},
			"the emptier":                  {bytes: map[NodeID]uint64{left: 1}, want: right},
			"not an emptier non-candidate": {bytes: map[NodeID]uint64{left: 90, right: 80}, want: right},
			"an exact fit":                 {bytes: map[NodeID]uint64{left: 90, right: 91}, want: left},
			"not a dead one":               {bytes: map[NodeID]uint64{right: 80}, dead: []NodeID{left}, want: right},
			"not an avoided one":           {bytes: map[NodeID]uint64{right: 80}, avoid: []NodeID{left}, want: right},
			"past full and dead ones":      {bytes: map[NodeID]uint64{left: 91}, dead: []NodeID{right}, want: other},
			"not one whose load overflows": {bytes: map[NodeID]uint64{left: math.MaxUint64, right: 80}, want: right},
		} {
			got, err := chooserWith(topology, c.bytes, c.dead...).Choose([]NodeID{9}, f, 10, c.avoid)
			if err != nil || !slices.Equal(got, []NodeID{9, c.want}) {
				t.Fatalf("%s: of %v chose %v, %v; want %d", name, candidates, got, err, c.want)
			}
		}
	}
}

func TestChoiceIsByFillNotBytes(t *testing.T) {
	topology := mustTopology(t, mapOf(Shared, 1, 2, 0, 100, 1000))
	if got, err := chooserWith(topology, map[NodeID]uint64{1: 0, 2: 150}).Choose(nil, 0, 20, nil); err != nil || got[0] != 2 {
		t.Fatalf("chose %v, %v; the object makes node 1 20%% full, and node 2 17%%", got, err)
	}
}

func TestZonesAndMinReplicas(t *testing.T) {
	for name, c := range map[string]struct {
		zones, minReplicas int
		dead               []NodeID
		full               map[NodeID]uint64
		change             func(nodes []Node)
		want               []int // copies in each zone, ascending
		err                error
	}{
		"three zones":            {zones: 3, want: []int{1, 1, 1}},
		"two zones":              {zones: 2, want: []int{1, 2}},
		"one zone":               {zones: 1, want: []int{3}},
		"one node left in each":  {zones: 3, dead: []NodeID{1, 2, 6}, want: []int{1, 1, 1}},
		"a dead zone":            {zones: 3, dead: []NodeID{1, 4}, want: []int{1, 1}},
		"one of two zones dead":  {zones: 2, dead: []NodeID{1, 3, 5}, want: []int{2}},
		"a full zone":            {zones: 3, full: map[NodeID]uint64{1: 100, 4: 100}, want: []int{1, 1}},
		"down and draining":      {zones: 3, change: func(n []Node) { n[0].Down, n[3].State = true, Draining }, want: []int{1, 1}},
		"a removed zone":         {zones: 3, change: func(n []Node) { n[0].State, n[3].State = Removed, Removed }, want: []int{1, 2}},
		"two dead zones":         {zones: 3, dead: []NodeID{1, 2, 4, 5}, err: errTooFewNodes},
		"one copy will do":       {zones: 3, minReplicas: 1, dead: []NodeID{1, 2, 4, 5}, want: []int{1}},
		"all needed, one dead":   {zones: 3, minReplicas: 3, dead: []NodeID{1, 4}, err: errTooFewNodes},
		"all needed, a full one": {zones: 3, minReplicas: 3, full: map[NodeID]uint64{1: 100, 4: 100}, err: ErrFull},
	} {
		m := mapOf(Shared, 3, 1, c.zones, 100, 100, 100, 100, 100, 100)
		if m.MinReplicas = c.minReplicas; c.change != nil {
			c.change(m.Nodes)
		}
		topology := mustTopology(t, m)
		for f := range Fingerprint(100) {
			holders, err := chooserWith(topology, c.full, c.dead...).Choose(nil, f, 1, nil)
			var got []int
			for _, copies := range zonesOf(topology, holders) {
				got = append(got, copies)
			}
			slices.Sort(got)
			unfit := func(id NodeID) bool { return slices.Contains(c.dead, id) || c.full[id] > 0 }
			if !errors.Is(err, c.err) || !slices.Equal(got, c.want) || slices.ContainsFunc(holders, unfit) ||
				len(slices.Compact(slices.Sorted(slices.Values(holders)))) != len(holders) {
				t.Fatalf("%s: holders %v, %v; want %v a zone, %v", name, holders, err, c.want, c.err)
			}
		}
	}
}

func TestFullIsJudgedByKnownBytes(t *testing.T) {
	topology := mustTopology(t, mapOf(Shared, 1, 2, 0, 100, 100))
	c := NewChooser(topology, time.Second)
	c.Observe(topology, func(NodeID) Load { return Load{Bytes: 1, Alive: true} }, 0.01, 0)
	for _, size := range []uint64{100, math.MaxUint64} {
		if _, err := c.Choose(nil, 0, size, nil); !errors.Is(err, ErrFull) {
			t.Fatalf("an object of %d bytes: %v", size, err)
		}
	}
	// The refusals counted nothing, and an estimate 100 times too high refuses nothing.
	for f := range Fingerprint(2 * 99) {
		if _, err := c.Choose(nil, f, 1, nil); err != nil {
			t.Fatalf("byte %d: %v", f, err)
		}
	}
	if _, err := c.Choose(nil, 0, 1, nil); !errors.Is(err, ErrFull) {
		t.Fatalf("with no room left: %v", err)
	}
}

// herd runs homes that see their own writes at once and the others' a gossip
// delay late. It returns the fullest node's excess over the mean, in objects, at
// its worst in the second half of the run.
func herd(t *testing.T, seed uint64, choices int, share float64) (worst float64) {
	const nodes, homes, delays, ticksPerDelay, perTick = 16, 4, 12, 10, 400
	topology := mustTopology(t, mapOf(Shared, 1, choices, 0, slices.Repeat([]uint64{1 << 40}, nodes)...))
	random := rand.New(rand.NewPCG(seed, 0))
	var placed, gossiped, inTransit [homes][nodes + 1]uint64
	var choosers [homes]*Chooser
	for h := range choosers {
		choosers[h] = NewChooser(topology, time.Second)
	}
	for tick := range delays * ticksPerDelay {
		if tick%(ticksPerDelay/2) == 0 {
			gossiped, inTransit = inTransit, placed
		}
		var total [nodes + 1]uint64
		for h, c := range choosers {
			c.Observe(topology, func(id NodeID) Load {
				bytes := placed[h][id] - gossiped[h][id]
				for _, other := range gossiped {
					bytes += other[id]
				}
				return Load{Bytes: bytes, Alive: true}
			}, share, time.Second/ticksPerDelay)
			for range perTick {
				holders, err := c.Choose(nil, Fingerprint(random.Uint64()), 1, nil)
				if err != nil {
					t.Fatal(err)
				}
				placed[h][holders[0]]++
			}
			for id, n := range placed[h] {
				total[id] += n
			}
		}
		if tick >= delays*ticksPerDelay/2 {
			worst = max(worst, float64(slices.Max(total[:]))-float64((tick+1)*homes*perTick)/nodes)
		}
	}
	return worst
}

func TestTheEstimateStopsHerding(t *testing.T) {
	for seed := range uint64(3) {
		// A share of 1 turns the estimate off.
		hashed, herded, estimated := herd(t, seed, 1, 1), herd(t, seed, 2, 1), herd(t, seed, 2, 0.25)
		t.Logf("seed %d: excess %.0f by plain hash, %.0f by two choices on old loads, %.0f with the estimate", seed, hashed, herded, estimated)
		if herded < hashed || estimated > hashed/10 {
			t.Errorf("seed %d: old loads should do worse than hashing, and the estimate ten times better", seed)
		}
	}
}

func TestASickNodeIsTheLastResort(t *testing.T) {
	for fewest, want := range map[int]int{1: 1, 2: 2} {
		m := Map{Choices: 2, Layout: Shared, Partitions: 1, Replicas: 2, MinReplicas: fewest}
		planJoin(&m, "healthy", "a", 1000)
		planJoin(&m, "sick", "b", 1000)
		topology := planNewCluster(t, m).topology
		c := NewChooser(topology, 0)
		c.Observe(topology, func(id NodeID) Load { return Load{Alive: true, Sick: id == 2} }, 1, 0)
		if holders, err := c.Choose(nil, 7, 10, nil); err != nil || len(holders) != want || !slices.Contains(holders, 1) {
			t.Errorf("with min-replicas %d, got %v and %v", fewest, holders, err)
		}
	}
}
