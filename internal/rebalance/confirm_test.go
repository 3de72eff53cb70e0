package rebalance

import (
	"maps"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/placer/placer/internal/directory/record"
	"github.com/placer/placer/placement"
)

func trusting(trust record.Trust, r record.Record, some ...placement.NodeID) record.Record {
	for _, id := range some {
		r.SetTrust(id, trust)
	}
	return r
}

func surplusOn(node placement.NodeID) record.Task {
	t := oldCopyOn(node)
	t.Backed = false
	return t
}

func TestADropWaitsForItsConfirmations(t *testing.T) {
	for name, c := range map[string]struct {
		r    record.Record
		want nodes
	}{
		"a move among confirmed copies": {stored(nodes{1, 2}, oldCopyOn(3)), nil},
		"a move beside an imported one": {trusting(record.Unconfirmed, stored(nodes{1, 2}, oldCopyOn(3)), 2), nodes{2}},
		"a surplus copy":                {stored(nodes{1, 2}, surplusOn(3)), nil},
		"the last but one":              {stored(nodes{down, 2}, surplusOn(3)), nodes{2}},
		"beside two that are in doubt":  {trusting(record.Doubted, stored(nodes{1, 2, 4}, surplusOn(3)), 2, 4), nodes{2, 4}},
		"a down node does not count":    {trusting(record.Unconfirmed, stored(nodes{1, 2, down}, oldCopyOn(3)), down), nil},
		"a doubted surplus copy":        {trusting(record.Doubted, stored(nodes{1}, surplusOn(3)), 3), nil},
	} {
		m, r := testMoment(1), c.r
		m.requestConfirmations(&r, 3)
		var got nodes
		for _, task := range slices.Clone(r.Tasks[1:]) {
			if _, cause := m.issue(&r, r.TaskOn(3), 0); cause != causeUnconfirmed {
				t.Errorf("%s: with %s, the drop's obstacle is %q", name, show(r), cause)
			}
			got = append(got, task.Node)
			m.finish(&r, Answer{Task: Task{Op: task.Op, Node: task.Node, Position: task.Position}, Result: Done}, 0)
		}
		if _, cause := m.issue(&r, r.TaskOn(3), 0); cause != "" || !slices.Equal(got, c.want) {
			t.Errorf("%s: confirmed %v, want %v; the drop's obstacle is then %q", name, got, c.want, cause)
		}
	}
}

func TestADropWaitsForAManagedHolderToCheckItsStore(t *testing.T) {
	m, r := testMoment(2), stored(nodes{1, 2}, oldCopyOn(3))
	r.Checksum, m.Member(2).Starts = []byte("sum"), 1
	if _, cause := m.issue(&r, r.TaskOn(3), 0); cause != causeUnconfirmed {
		t.Errorf("the obstacle is %q", cause)
	}
}

func TestAHolderThatGoesDownUnconfirmedStillHoldsUpADrop(t *testing.T) {
	m, r := testMoment(2), trusting(record.Doubted, stored(nodes{1, down}, oldCopyOn(besideOne)), down)
	if _, cause := m.issue(&r, r.TaskOn(besideOne), 0); cause != causeUnconfirmed {
		t.Errorf("the obstacle is %q", cause)
	}
	r.AddHolder(2, record.Confirmed)
	if _, cause := m.issue(&r, r.TaskOn(besideOne), 0); cause != "" {
		t.Errorf("after the repair, the obstacle is %q", cause)
	}
}

func TestACopyOntoADiskThatWentBackMeanwhileJustifiesNoDrop(t *testing.T) {
	m, r := testMoment(1), trusting(record.Doubted, stored(nodes{1}, copyTo(3, 1)), 3)
	m.finish(&r, Answer{Task: Task{Op: record.Copy, Node: 3, From: 1, Position: then}, Result: Done}, 0)
	if _, cause := m.issue(&r, r.TaskOn(1), 0); cause != causeUnconfirmed {
		t.Errorf("with %s, the obstacle is %q", show(r), cause)
	}
}

func TestASourceThatWasMissingBeforeItsConfirmationStays(t *testing.T) {
	confirm := record.Task{Op: record.Confirm, Node: 1, Position: then, Issued: true}
	m, r := testMoment(1), trusting(record.Unconfirmed, stored(nodes{1}, confirm, surplusOn(2), copyTo(3, 1)), 1)
	m.finish(&r, Answer{Task: Task{Op: record.Confirm, Node: 1, From: 2, Position: then}, Result: Done}, 0)
	m.finish(&r, Answer{Task: Task{Op: record.Copy, Node: 3, From: 1, Position: then}, Result: SourceMissing}, 0)
	if !r.Holds(1) {
		t.Errorf("the record is %s", show(r))
	}
}

func TestAnUploadUnderWayIsNeitherForgottenNorTrusted(t *testing.T) {
	m, r := testMoment(2), trusting(record.Rewriting, stored(nodes{1, 2}, copyTo(3, 1)), 1, 2)
	checkStep(t, "its source is missing", r, "[2] copy 3 for 1 @10 issued, drop 1 @20", func(r *record.Record) bool {
		return m.finish(r, Answer{Task: Task{Op: record.Copy, Node: 3, From: 1, Position: then}, Result: SourceMissing}, 0)
	})
	r = trusting(record.Rewriting, stored(nodes{1, 2}), 1, 2)
	if m.relieve(&r, 1); r.Trust(1) != record.Doubted {
		t.Errorf("a holder that was relieved has trust %d", r.Trust(1))
	}
}

func TestNoDropReachesAHoldersStore(t *testing.T) {
	m, r := testMoment(1), stored(nodes{1}, oldCopyOn(3))
	m.Member(1).StoreAddr, m.Member(3).StoreAddr = "store.example:9000", "store.example:9000"
	if _, cause := m.issue(&r, r.TaskOn(3), 0); cause != causeSharedStore {
		t.Errorf("the obstacle is %q", cause)
	}
}

func TestAMoveAmongImportedCopiesConfirmsTheOneThatStays(t *testing.T) {
	task := copyTo(3, 1)
	task.Issued = false
	m, r := testMoment(2), trusting(record.Unconfirmed, stored(nodes{1, 2}, task), 1, 2)
	from, _ := m.issue(&r, r.TaskOn(3), 0)
	m.finish(&r, Answer{Task: Task{Op: record.Copy, Node: 3, From: from, Position: then}, Result: Done}, 0)
	if _, cause := m.issue(&r, r.TaskOn(1), 0); from != 2 || cause != "" {
		t.Errorf("it was read from %d, and the drop's obstacle is %q", from, cause)
	}
}

func TestAHandoutEndsWithItsOwnAnswer(t *testing.T) {
	const stalled, working record.MoverID = 7, 8
	m, r := testMoment(1), record.Record{State: record.Deleted, Tasks: []record.Task{{Op: record.Drop, Node: 3, Position: then}}}
	answer := func(result Result, mover record.MoverID) {
		m.finish(&r, Answer{Task: Task{Op: record.Drop, Node: 3, Position: then}, Result: result}, mover)
	}
	r.HandOut(r.TaskOn(3), stalled)
	r.HandOut(r.TaskOn(3), working)
	answer(Done, working)
	answer(Done, working)
	if len(r.Tasks) > 0 || !slices.Equal(r.MustAvoid(), nodes{3}) {
		t.Fatalf("after another mover's answers: %+v", r)
	}
	answer(Retry, stalled)
	if want := []record.Handout{{Node: 3, FailedAt: m.now}}; !slices.Equal(r.Handouts, want) {
		t.Errorf("after a failure: %+v, want %+v", r.Handouts, want)
	}
}

// Any unconfirmed copy may be false, and one confirmed copy too. Still no drop takes the last real one.
func TestNoSequenceOfStepsDropsTheLastRealCopy(t *testing.T) {
	drops := 0
	for seed := range uint64(3000) {
		random := rand.New(rand.NewPCG(seed, 0))
		node := func() placement.NodeID { return placement.NodeID(1 + random.IntN(4)) }
		m, r, disks := testMoment(1+random.IntN(3)), stored(nil), map[placement.NodeID]bool{}
		lied := false
		for _, i := range random.Perm(4)[:1+random.IntN(4)] {
			id, trust := placement.NodeID(i+1), record.Trust(random.IntN(2))
			r.AddHolder(id, trust)
			if len(disks) == 0 || lied && trust == record.Confirmed || random.IntN(2) == 0 {
				disks[id] = true
			} else if trust == record.Confirmed {
				lied = true
			}
		}
		for range 60 {
			m.position++
			p := pick{lane: laneID{node: node()}, attempts: random.IntN(3)}
			if task := r.TaskOn(p.lane.node); task != nil {
				p.due = *task
			} else if p.move = (&plannedMove{generation: generation, from: p.lane.node}); !r.Holds(p.lane.node) {
				p.move.from, p.move.to = node()*placement.NodeID(random.IntN(2)), p.lane.node
			}
			if p.check(m, &r, 0); !p.issued {
				continue
			}
			a := Answer{Task: Task{Op: p.task.Op, Node: p.lane.node, From: p.from, Position: p.task.Position}, Result: Done}
			switch {
			case a.Op == record.Drop:
				if delete(disks, a.Node); len(disks) == 0 {
					t.Fatalf("seed %d: the drop on %d took the last copy of %s", seed, a.Node, show(r))
				}
				drops++
			case disks[a.From]:
				disks[a.Node] = true
			default:
				a.Result = SourceMissing
			}
			if random.IntN(4) > 0 { // or else the answer is lost
				m.finish(&r, a, 0)
			}
			if !slices.ContainsFunc(slices.Collect(maps.Keys(disks)), func(id placement.NodeID) bool { return r.Holds(id) || r.TaskOn(id) != nil }) {
				t.Fatalf("seed %d: %s names none of the copies on %v", seed, show(r), disks)
			}
		}
	}
	if drops < 3000 {
		t.Errorf("only %d drops were made", drops)
	}
}

func TestADoubtedCopyIsTheLastResort(t *testing.T) {
	confirmation := record.Task{Op: record.Confirm, Node: 1}
	for name, c := range map[string]struct {
		r    record.Record
		want nodes
	}{
		"beside a better one":      {stored(nodes{1, 2}, copyTo(4, 0)), nodes{1}},
		"while that one is silent": {stored(nodes{silent, 2}, copyTo(4, 0)), nodes{}},
		"once that one is down":    {stored(nodes{down, 2}, copyTo(4, 0)), nodes{2}},
		"not over an imported one": {trusting(record.Unconfirmed, stored(nodes{1}, confirmation, surplusOn(2)), 1), nodes{}},
		"over another doubted one": {trusting(record.Doubted, stored(nodes{1}, confirmation, surplusOn(2)), 1), nodes{2}},
	} {
		r := trusting(record.Doubted, c.r, 2)
		if got := testMoment(2).sources(&r, &r.Tasks[0]); !slices.Equal(got, c.want) {
			t.Errorf("%s: the sources are %v, want %v", name, got, c.want)
		}
	}
}

func TestAnAnswerEndsItsHandoutAfterTheDiskWasReplaced(t *testing.T) {
	m, r := testMoment(1), record.Record{State: record.Deleted, Handouts: []record.Handout{{Node: 4, Mover: 7, Position: then}}}
	m.Member(3).State, m.Member(4).Name = placement.Removed, m.Member(3).Name
	if m.finish(&r, Answer{Task: Task{Op: record.Drop, Node: 3, Position: then}, Result: Done}, 7); len(r.Handouts) > 0 {
		t.Errorf("%+v is left", r.Handouts)
	}
}
