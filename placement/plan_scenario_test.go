package placement

import (
	"cmp"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"go.yaml.in/yaml/v3"
)

var planSeed = flag.Uint64("plan.seed", 1, "the seed for the planner's scenarios")

// planScenario is a file in testdata/plan. Its cluster has the nodes n1, n2, …,
// which take their capacities and the zones z1, z2, … in turn. The Chooser fills
// it with log-normal objects. After each step the cluster is rebalanced, and a
// second plan must be empty.
type planScenario struct {
	Nodes      int
	Capacities []float64 // relative; 1 by default
	Zones      int       // 0 makes each node a zone of its own
	Replicas   int       // 1 by default
	Hosts      int       // of each zone in turn; 0 makes each node a host of its own
	Copies     []int     // of each object in turn; Replicas by default
	Classes    []string  // of each node in turn
	Confine    []string  // the class of each object in turn
	Choices    int       // 2 by default
	Layout     Layout
	Objects    int
	Fill       float64 // 0.4 by default
	Steps      []planStep
}

type planStep struct {
	Replicas int
	// Reclass gives the objects of one class another.
	Reclass map[string]string
	// Set changes nodes. A new name joins.
	Set    map[string]planNodeChange
	Expect planExpectation
}

type planNodeChange struct {
	Capacity          float64
	Zone, Host, Class string
	State             NodeState
	Down, Silent      *bool
	Foreign           float64 // as a part of the capacity
}

type planExpectation struct {
	// Cost bounds the bytes moved, over all bytes × the share of those who joined.
	Cost float64
	// Level bounds every node's distance from the mean fill, and LevelInZones
	// from that of its zone. LevelWithoutLast leaves the newest node out.
	Level            float64
	LevelInZones     float64 `yaml:"level-in-zones"`
	LevelWithoutLast float64 `yaml:"level-without-last"`
	// LevelInClasses bounds a node's distance from its class's fill, and the plan's imbalance.
	LevelInClasses float64 `yaml:"level-in-classes"`
	// Gain bounds the bytes moved, over those that the newest node ends up with.
	Gain float64
	// Advice is a part of every blocker's advice.
	Advice string
	// Hosts is the fewest hosts that an object may be on.
	Hosts int
	// Strays bounds the part of all copies that is off its candidates.
	Strays float64
	// Reasons are exactly those of the moves, and Blockers are "kind" or "kind: node".
	Reasons  []Reason
	Blockers []string
	// OnlyFrom is the one node that gives up copies.
	OnlyFrom string `yaml:"only-from"`
	// Notes has a part of each note.
	Notes []string
}

func TestPlanScenarios(t *testing.T) {
	files, err := filepath.Glob("testdata/plan/*.yaml")
	if err != nil || len(files) == 0 {
		t.Fatalf("no scenarios: %v", err)
	}
	for _, file := range files {
		t.Run(strings.TrimSuffix(filepath.Base(file), ".yaml"), func(t *testing.T) {
			t.Logf("-plan.seed=%d", *planSeed)
			s := planReadScenario(t, file)
			c, unit := s.build(t)
			for _, step := range s.Steps {
				minimum := step.change(c, unit)
				step.Expect.check(t, c, minimum)
			}
		})
	}
}

func planReadScenario(t *testing.T, file string) planScenario {
	text, err := os.ReadFile(file)
	if err != nil {
		t.Fatal(err)
	}
	s := planScenario{Capacities: []float64{1}, Replicas: 1, Choices: 2, Layout: Shared, Fill: 0.4}
	decoder := yaml.NewDecoder(strings.NewReader(string(text)))
	decoder.KnownFields(true)
	if err := decoder.Decode(&s); err != nil {
		t.Fatal(err)
	}
	return s
}

// build returns the filled cluster, and the bytes in a capacity of 1.
func (s planScenario) build(tb planTB) (c *planCluster, unit float64) {
	m := Map{Choices: s.Choices, Layout: s.Layout, Partitions: 32, Replicas: s.Replicas}
	m.Seed[0] = byte(*planSeed)
	units := 0.0
	for i := range s.Nodes {
		units += s.Capacities[i%len(s.Capacities)]
	}
	unit = float64(s.Objects*slices.Max(append(s.Copies, s.Replicas))) * planMeanSize / s.Fill / units
	for i := range s.Nodes {
		zone := ""
		if s.Zones > 0 {
			zone = fmt.Sprint("z", 1+i%s.Zones)
		}
		planJoin(&m, fmt.Sprint("n", i+1), zone, uint64(unit*s.Capacities[i%len(s.Capacities)]))
		if len(s.Classes) > 0 {
			m.Nodes[i].Class = s.Classes[i%len(s.Classes)]
		}
		if s.Hosts > 0 {
			m.Nodes[i].Host = fmt.Sprint(zone, "h", 1+i/max(s.Zones, 1)%s.Hosts)
		}
	}
	c = planNewCluster(tb, m)
	c.mix, c.confine = s.Copies, s.Confine
	c.fill(rand.New(rand.NewPCG(*planSeed, 0)), s.Objects, 1)
	return c, unit
}

func planJoin(m *Map, name, zone string, capacity uint64) {
	m.Nodes = append(m.Nodes, Node{
		ID: NodeID(len(m.Nodes) + 1), Name: name, Zone: zone, Capacity: capacity, State: Active, Group: m.GroupFor(zone),
	})
}

// change makes the step's changes, and returns the least that its joins can cost.
func (step planStep) change(c *planCluster, unit float64) (minimum float64) {
	m := c.editMap()
	m.Replicas = cmp.Or(step.Replicas, m.Replicas)
	var joined, capacity, bytes float64
	for _, name := range slices.Sorted(maps.Keys(step.Set)) {
		change := step.Set[name]
		i := slices.IndexFunc(m.Nodes, func(n Node) bool { return n.Name == name })
		if i < 0 {
			i = len(m.Nodes)
			planJoin(&m, name, change.Zone, uint64(unit*cmp.Or(change.Capacity, 1)))
			joined += float64(m.Nodes[i].Capacity)
		}
		n := &m.Nodes[i]
		n.Capacity = cmp.Or(uint64(unit*change.Capacity), n.Capacity)
		n.Zone, n.State = cmp.Or(change.Zone, n.Zone), cmp.Or(change.State, n.State)
		n.Host, n.Class = cmp.Or(change.Host, n.Host), cmp.Or(change.Class, n.Class)
		if change.Down != nil {
			n.Down = *change.Down
		}
		if change.Silent != nil {
			c.silent[n.ID] = *change.Silent
		}
		c.fixed[n.ID] = uint64(change.Foreign * float64(n.Capacity))
	}
	c.setMap(m)
	for from, to := range step.Reclass {
		c.reclass(from, to)
	}
	stored := c.stored()
	for _, n := range m.Nodes {
		bytes += float64(stored[n.ID])
		if n.State == Active {
			capacity += float64(n.Capacity)
		}
	}
	return bytes * joined / capacity
}

func (e planExpectation) check(t *testing.T, c *planCluster, minimum float64) {
	c.rounds = 0
	plan := c.plan()
	rounds, moves := c.rounds, c.apply(plan)
	cost, level, strays := float64(plan.Bytes)/minimum, c.offLevel(planWholeCluster), c.strays()
	t.Logf("%d moves, found in %d rounds; %.2f%% off level; %.2f%% strays", len(moves), rounds, 100*level, 100*strays)
	if minimum > 0 {
		t.Logf("%.4f times the minimum", cost)
	}
	if e.Cost > 0 && cost > e.Cost {
		t.Errorf("moved %.4f times the minimum, want at most %v", cost, e.Cost)
	}
	if e.Level > 0 && (level > e.Level || plan.ImbalanceAfter > 1+level+1e-9) {
		t.Errorf("a node is %.4f off the mean and the imbalance is %.4f, want at most %v off", level, plan.ImbalanceAfter, e.Level)
	}
	if level := c.offLevel(Node.ZoneName); e.LevelInZones > 0 && level > e.LevelInZones {
		t.Errorf("a node is %.4f off its zone's mean, want at most %v", level, e.LevelInZones)
	}
	isLast := func(n Node) string { return fmt.Sprint(int(n.ID) == len(c.nodeIDs())) }
	if level := c.offLevel(isLast); e.LevelWithoutLast > 0 && level > e.LevelWithoutLast {
		t.Errorf("a node is %.4f off the mean of all but the last, want at most %v", level, e.LevelWithoutLast)
	}
	if e.Strays > 0 && strays > e.Strays {
		t.Errorf("%.4f of the copies are off their candidates, want at most %v", strays, e.Strays)
	}
	for o := range c.objects() {
		if c.hosts(o.Holders) < e.Hosts {
			t.Fatalf("%+v is on fewer than %d hosts", *o, e.Hosts)
		}
	}
	e.checkClasses(t, c, plan)
	e.checkMoves(t, c, moves)
	e.checkWords(t, c, plan)
	if unsound := c.unsound(); len(plan.Blockers) == 0 && unsound > 0 {
		t.Errorf("%d objects are unsound, and nothing blocks them", unsound)
	}
	if again := c.plan(); len(again.Rounds) > 0 || !slices.Equal(again.Blockers, plan.Blockers) {
		t.Errorf("a second plan has %d copies, %d drops and the blockers %v", again.Objects, again.Drops, again.Blockers)
	}
}

func (e planExpectation) checkClasses(t *testing.T, c *planCluster, plan Plan) {
	if level := c.offLevel(planClass); e.LevelInClasses > 0 && max(level, plan.ImbalanceAfter-1) > e.LevelInClasses {
		t.Errorf("a node is %.4f off its class's mean and the imbalance is %.4f, want at most %v off", level, plan.ImbalanceAfter, e.LevelInClasses)
	}
	if gain := float64(plan.Bytes) / float64(plan.After[len(plan.After)-1].Bytes); e.Gain > 0 && gain > e.Gain {
		t.Errorf("moved %.4f times what the newest node has, want at most %v", gain, e.Gain)
	}
	for _, b := range plan.Blockers {
		if !strings.Contains(b.Advice, e.Advice) {
			t.Errorf("the advice is %q, want %q in it", b.Advice, e.Advice)
		}
	}
}

func (e planExpectation) checkMoves(t *testing.T, c *planCluster, moves []Move) {
	reasons := map[Reason]bool{}
	for _, m := range moves {
		reasons[m.Reason] = true
		if from := c.node(m.From).Name; e.OnlyFrom != "" && from != e.OnlyFrom {
			t.Fatalf("a copy moves from %q, want only from %q", from, e.OnlyFrom)
		}
	}
	if got := slices.Sorted(maps.Keys(reasons)); !slices.Equal(got, e.Reasons) {
		t.Errorf("the reasons are %v, want %v", got, e.Reasons)
	}
}

func (e planExpectation) checkWords(t *testing.T, c *planCluster, plan Plan) {
	var blockers []string
	for _, b := range plan.Blockers {
		name := c.node(b.Node).Name
		blockers = append(blockers, strings.TrimSuffix(fmt.Sprintf("%s: %s", b.Kind, name), ": "))
		t.Log(b.Advice)
		if b.Objects == 0 || b.Bytes == 0 || !strings.Contains(b.Advice, name) || !strings.Contains(b.Advice, fmt.Sprint(b.Objects)) {
			t.Errorf("the blocker %+v does not say what it is about", b)
		}
	}
	if !slices.Equal(blockers, e.Blockers) {
		t.Errorf("the blockers are %q, want %q", blockers, e.Blockers)
	}
	if !slices.EqualFunc(plan.Notes, e.Notes, strings.Contains) {
		t.Errorf("the notes are %q, want %q", plan.Notes, e.Notes)
	}
}
