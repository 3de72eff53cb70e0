package placement

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"
)

// planZoned returns an empty cluster with a node in each of the given zones.
func planZoned(t *testing.T, replicas int, zones ...string) *planCluster {
	m := Map{Choices: 2, Layout: Shared, Partitions: 1, Replicas: replicas}
	for i, zone := range zones {
		planJoin(&m, fmt.Sprint("n", i+1), zone, 1000)
	}
	return planNewCluster(t, m)
}

func TestPlanForOneObject(t *testing.T) {
	tests := []struct {
		name             string
		zones            string // a letter for each node; there are two replicas
		draining, silent NodeID
		object           Object
		want             []Move
		blocker          BlockerKind
		note             string
	}{
		{
			name: "a draining copy is the surplus", zones: "abc", draining: 2,
			object: Object{Holders: []NodeID{1, 2, 3}}, want: []Move{{From: 2, Reason: ReasonSurplus}},
		},
		{
			name: "a needed zone keeps its draining copy", zones: "aab", draining: 3,
			object: Object{Holders: []NodeID{1, 2, 3}}, want: []Move{{From: 1, Reason: ReasonSurplus}}, blocker: TooFewZones,
		},
		{
			name: "a silent copy does not make a surplus", zones: "abc", silent: 3,
			object: Object{Holders: []NodeID{1, 2, 3}}, note: "does not answer",
		},
		{
			name: "a drain waits rather than leave too few live copies", zones: "abc", draining: 1, silent: 3,
			object: Object{Holders: []NodeID{1, 2, 3}}, blocker: Unreachable, note: "does not answer",
		},
		{
			name: "the only possible target is silent", zones: "ab", silent: 2,
			object: Object{Holders: []NodeID{1}}, blocker: Unreachable, note: "does not answer",
		},
		{
			name: "a repair avoids a node", zones: "abc",
			object: Object{Holders: []NodeID{1}, Avoid: []NodeID{2}}, want: []Move{{To: 3, Reason: ReasonRepair}},
		},
		{
			name: "a repair waits for a drop", zones: "ab",
			object: Object{Holders: []NodeID{1}, Avoid: []NodeID{2}}, note: "in flight keep 1 object",
		},
		{
			name: "a busy object is left alone", zones: "abc", draining: 1,
			object: Object{Holders: []NodeID{1, 2}, Busy: true}, note: "in flight keep 1 object",
		},
		{
			name: "unknown and repeated holders do not count", zones: "ab",
			object: Object{Holders: []NodeID{1, 1, 9, math.MaxUint32}}, want: []Move{{To: 2, Reason: ReasonRepair}},
		},
		{name: "no holder", zones: "ab", blocker: Lost},
	}
	for _, test := range tests {
		t.Run(test.name, func(t *testing.T) {
			c := planZoned(t, 2, strings.Split(test.zones, "")...)
			if m := c.editMap(); test.draining != 0 {
				m.Nodes[test.draining-1].State = Draining
				c.setMap(m)
			}
			c.silent[test.silent] = true
			test.object.Size = 10
			c.partitions[0] = []Object{test.object}
			c.fixed[1] = 1 // the fullest, among equals
			plan := c.plan()
			var moves []Move
			for _, r := range plan.Rounds {
				c.topology.PlanRound(r, slices.Values(c.partitions[0]), func(m Move) { moves = append(moves, m) })
			}
			if !slices.Equal(moves, test.want) {
				t.Errorf("the moves are %+v, want %+v", moves, test.want)
			}
			var blocker BlockerKind
			for _, b := range plan.Blockers {
				blocker += b.Kind
			}
			if blocker != test.blocker || !strings.Contains(strings.Join(plan.Notes, " "), test.note) {
				t.Errorf("got %+v and %q, want %q and %q", plan.Blockers, plan.Notes, test.blocker, test.note)
			}
		})
	}
}

func TestPlanDropsTheSurplusOffItsCandidates(t *testing.T) {
	c := planZoned(t, 1, "", "", "", "")
	candidates := c.topology.Candidates(nil, 0)
	stray := slices.DeleteFunc(c.nodeIDs(), func(id NodeID) bool { return slices.Contains(candidates, id) })[0]
	c.partitions[0] = []Object{{Size: 10, Holders: []NodeID{stray, candidates[0]}}}
	c.fixed[candidates[0]] = 1
	if moves := c.apply(c.plan()); len(moves) != 1 || moves[0].From != stray {
		t.Errorf("the moves are %+v, want a drop from %d", moves, stray)
	}
}

func TestPlanWithLargeNodeIDs(t *testing.T) {
	c := planZoned(t, 2, "a", "b")
	m := c.editMap()
	m.Nodes[0].ID, m.Nodes[1].ID = 1<<20, math.MaxUint32
	c.setMap(m)
	c.partitions[0] = []Object{{Size: 10, Holders: []NodeID{1 << 20}}}
	if moves := c.apply(c.plan()); len(moves) != 1 || moves[0].To != math.MaxUint32 {
		t.Errorf("the moves are %+v, want a repair", moves)
	}
}

func TestPlanHonoursTheTolerance(t *testing.T) {
	c, unit := planScenario{Nodes: 4, Capacities: []float64{1}, Replicas: 1, Choices: 2, Layout: Shared, Objects: 4000, Fill: 0.4}.build(t)
	planStep{Set: map[string]planNodeChange{"n1": {Capacity: 1.05}}}.change(c, unit)
	for tolerance, wantMoves := range map[float64]bool{0: true, 0.02: true, 0.1: false} {
		s := c.survey()
		s.Tolerance = tolerance
		plan, err := c.topology.PlanRebalance(s, c.run)
		if err != nil || (plan.Objects > 0) != wantMoves {
			t.Errorf("a tolerance of %v gave %d moves and the error %v", tolerance, plan.Objects, err)
		}
	}
}

func TestPlanRebalanceErrors(t *testing.T) {
	c := planZoned(t, 1, "a")
	errAway := errors.New("the home is away")
	otherMap := func(Round) (Outcome, error) { return Outcome{Changes: []NodeChange{{Node: 7}}}, nil }
	one := []uint64{0}
	for want, test := range map[string]struct {
		survey Survey
		run    func(Round) (Outcome, error)
	}{
		"0 partitions": {Survey{}, c.run},
		"tolerance":    {Survey{Partitions: one, Tolerance: math.NaN()}, c.run},
		`"n1" twice`:   {Survey{Partitions: one, Nodes: []NodeSurvey{{ID: 1}, {ID: 1}}}, c.run},
		"another map":  {Survey{Partitions: one}, otherMap},
	} {
		if _, err := c.topology.PlanRebalance(test.survey, test.run); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got the error %v, want one with %q", err, want)
		}
	}
	_, err := c.topology.PlanRebalance(c.survey(), func(Round) (Outcome, error) { return Outcome{}, errAway })
	if !errors.Is(err, errAway) {
		t.Errorf("got the error %v, want %v", err, errAway)
	}
}

func TestWhatKeepsARepairFromItsOnlyTarget(t *testing.T) {
	for name, test := range map[string]struct {
		target  NodeSurvey
		managed bool
		blocker BlockerKind
	}{
		"a full data dir, for a managed object":   {NodeSurvey{DiskLack: 991}, true, NoRoom},
		"a full data dir, for an external object": {NodeSurvey{DiskLack: 1000}, false, ""},
		"a data dir with just enough room":        {NodeSurvey{DiskLack: 990}, true, ""},
		"sickness":                                {NodeSurvey{Sick: true}, false, Sick},
	} {
		c := planZoned(t, 2, "a", "b")
		c.partitions[0] = []Object{{Size: 10, Holders: []NodeID{1}, Managed: test.managed}}
		s := c.survey()
		s.Nodes[1].DiskLack, s.Nodes[1].Sick = test.target.DiskLack, test.target.Sick
		plan, err := c.topology.PlanRebalance(s, c.run)
		if err != nil {
			t.Fatal(err)
		}
		var blocker BlockerKind
		for _, b := range plan.Blockers {
			blocker += b.Kind
		}
		if blocker != test.blocker || (plan.Objects == 1) != (blocker == "") {
			t.Errorf("%s: got %d moves and %+v", name, plan.Objects, plan.Blockers)
		}
	}
}
