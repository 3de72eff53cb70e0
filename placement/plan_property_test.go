package placement

import (
	"fmt"
	"math/rand/v2"
	"reflect"
	"slices"
	"testing"

	"pgregory.net/rapid"
)

// planMaxPlans is how many plans a small cluster with coarse objects and little
// room may need before it is at rest.
const planMaxPlans = 6

// TestPlanProperties puts small clusters through arbitrary changes. planCluster
// checks every move; rapid prints the seed of a failure.
func TestPlanProperties(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		c, random := planDrawCluster(t)
		for range rapid.IntRange(1, 3).Draw(t, "changes") {
			planDrawChange(t, c)
			inFlight := rapid.IntRange(0, 3).Draw(t, "in flight") == 0
			for o := range c.objects() {
				o.Busy, o.Avoid = inFlight && random.IntN(10) == 0, nil
				if inFlight && random.IntN(4) == 0 {
					o.Avoid = []NodeID{NodeID(1 + random.IntN(len(c.nodeIDs())))}
				}
			}
			planUntilRest(t, c, inFlight)
		}
	})
}

func planUntilRest(t *rapid.T, c *planCluster, inFlight bool) {
	plan := c.plan()
	if again := c.plan(); !reflect.DeepEqual(plan, again) {
		t.Fatalf("the same cluster gave two plans:\n%+v\n%+v", plan, again)
	}
	for plans := 1; len(plan.Rounds) > 0; plans++ {
		if plans > planMaxPlans {
			t.Fatalf("not at rest after %d plans: %+v", planMaxPlans, plan)
		}
		c.apply(plan)
		final := len(plan.Notes) == 0 && len(plan.Blockers) == 0
		if plan = c.plan(); final && c.hasRoomToSpare() && len(plan.Rounds) > 0 {
			t.Fatalf("a plan without notes or blockers was followed by %+v", plan)
		}
	}
	// A silent node may keep a surplus in place, which is not worth a blocker.
	silent := len(c.live(c.nodeIDs())) < len(c.counted(c.nodeIDs()))
	if unsound := c.unsound(); unsound > 0 && len(plan.Blockers) == 0 && !inFlight && !silent {
		t.Fatalf("%d objects are unsound at rest, and nothing blocks them", unsound)
	} else if unsound == 0 && len(plan.Blockers) > 0 {
		t.Fatalf("every object is sound, yet there are blockers: %+v", plan.Blockers)
	}
}

// hasRoomToSpare reports whether every node could take a copy of everything.
func (c *planCluster) hasRoomToSpare() bool {
	var bytes uint64
	for o := range c.objects() {
		bytes += o.Size
	}
	return !slices.ContainsFunc(c.topology.Map().Nodes, func(n Node) bool {
		return n.Capacity < 2*bytes+c.fixed[n.ID]+c.pending[n.ID]
	})
}

func planDrawZone(t *rapid.T) string {
	return rapid.SampledFrom([]string{"", "a", "b", "c"}).Draw(t, "zone")
}

func planDrawHost(t *rapid.T) string {
	return rapid.SampledFrom([]string{"", "", "x", "y"}).Draw(t, "host")
}

func planDrawClass(t *rapid.T) string {
	return rapid.SampledFrom([]string{"", "ssd", "hdd"}).Draw(t, "class")
}

func planDrawCluster(t *rapid.T) (*planCluster, *rand.Rand) {
	m := Map{
		Choices:     rapid.IntRange(1, 2).Draw(t, "choices"),
		Layout:      rapid.SampledFrom([]Layout{Shared, Grouped}).Draw(t, "layout"),
		Partitions:  rapid.SampledFrom([]int{1, 4, 32}).Draw(t, "partitions"),
		Replicas:    rapid.IntRange(1, 4).Draw(t, "replicas"),
		MinReplicas: 1,
	}
	unit := rapid.SampledFrom([]uint64{30, 150, 2000}).Draw(t, "unit") * planMeanSize
	for i := range rapid.IntRange(1, 8).Draw(t, "nodes") {
		planJoin(&m, fmt.Sprint("n", i+1), planDrawZone(t), unit*rapid.Uint64Range(1, 4).Draw(t, "capacity"))
	}
	for i := range m.Nodes {
		m.Nodes[i].Host, m.Nodes[i].Class = planDrawHost(t), planDrawClass(t)
	}
	c := planNewCluster(t, m)
	c.mix = rapid.SliceOfN(rapid.SampledFrom([]int{0, 1, 2, 3, 5, maxCopies}), 0, 3).Draw(t, "copies")
	c.confine = rapid.SliceOfN(rapid.Custom(planDrawClass), 0, 3).Draw(t, "classes")
	random := rand.New(rand.NewPCG(rapid.Uint64().Draw(t, "seed"), 0))
	c.fill(random, rapid.SampledFrom([]int{300, 40, 3, 0}).Draw(t, "objects"), rapid.SampledFrom([]float64{1, 0, 2, 6}).Draw(t, "sigma"))
	return c, random
}

func planDrawChange(t *rapid.T, c *planCluster) {
	m := c.editMap()
	for range rapid.IntRange(1, 3).Draw(t, "edits") {
		n := &m.Nodes[rapid.IntRange(0, len(m.Nodes)-1).Draw(t, "node")]
		edits := []string{"join", "drain", "down", "silent", "replicas", "zone", "host", "remove", "capacity", "foreign", "pending", "class", "policy"}
		switch rapid.SampledFrom(edits).Draw(t, "edit") {
		case "join":
			planJoin(&m, fmt.Sprint("n", len(m.Nodes)+1), planDrawZone(t), n.Capacity)
		case "drain":
			n.State = map[NodeState]NodeState{Active: Draining, Draining: Active, Removed: Removed}[n.State]
		case "down":
			n.Down = !n.Down
		case "silent":
			c.silent[n.ID] = !c.silent[n.ID]
		case "replicas":
			m.Replicas = rapid.IntRange(1, 4).Draw(t, "replicas")
		case "zone":
			n.Zone = planDrawZone(t)
		case "host":
			n.Host = planDrawHost(t)
		case "class":
			n.Class = planDrawClass(t)
		case "policy":
			c.reclass(planDrawClass(t), planDrawClass(t))
		case "remove":
			n.State = Removed
		case "capacity":
			n.Capacity = n.Capacity * rapid.Uint64Range(1, 8).Draw(t, "quarters") / 4
		case "foreign":
			c.fixed[n.ID] = n.Capacity * rapid.Uint64Range(0, 5).Draw(t, "quarters") / 4
		case "pending":
			c.pending[n.ID] = n.Capacity * rapid.Uint64Range(0, 4).Draw(t, "quarters") / 4
		}
	}
	c.setMap(m)
}
