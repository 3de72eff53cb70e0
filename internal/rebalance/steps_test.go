package rebalance

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/placer/placer/cluster"
	"github.com/placer/placer/internal/directory/record"
	"github.com/placer/placer/placement"
)

// Nodes 1 to 4 are well. Each node is its own zone, except that besideOne shares node 1's.
const (
	silent placement.NodeID = 5 + iota
	draining
	down
	besideOne
)

const (
	generation record.Position = 3
	then       record.Position = 10
	now        record.Position = 20
)

type nodes = []placement.NodeID

func testMoment(replicas int) stepContext {
	m := &cluster.Map{Settings: cluster.Settings{Replicas: replicas}}
	for id := range besideOne {
		m.Members = append(m.Members, cluster.Member{ID: id + 1, Name: fmt.Sprint("n", id+1), Zone: fmt.Sprint("z", id+1), State: placement.Active})
	}
	m.Member(draining).State, m.Member(down).Down, m.Member(besideOne).Zone = placement.Draining, true, "z1"
	return stepContext{m, placement.DefaultNamespace, now, func(id placement.NodeID) bool { return id != silent && id != down }, func(placement.NodeID) bool { return false }, 1000, func(placement.NodeID) uint64 { return 1 << 40 }}
}

func stored(holders nodes, tasks ...record.Task) record.Record {
	return record.Record{State: record.Stored, Generation: generation, Size: 9, Holders: holders, Tasks: tasks}
}

func copyTo(node, replaces placement.NodeID) record.Task {
	return record.Task{Op: record.Copy, Node: node, Position: then, Size: 9, Replaces: replaces, Issued: true}
}

func oldCopyOn(node placement.NodeID) record.Task {
	return record.Task{Op: record.Drop, Node: node, Position: then, Size: 9, Whole: true, Backed: true}
}

func issued(t record.Task) record.Task {
	t.Issued = true
	return t
}

// show writes a record as "[holders] copy 3 for 1 @20 issued, drop 2 @10 whole".
func show(r record.Record) string {
	var tasks []string
	for _, t := range r.Tasks {
		text := fmt.Sprintf("drop %d @%d", t.Node, t.Position)
		if t.Op == record.Copy {
			text = fmt.Sprintf("copy %d for %d @%d", t.Node, t.Replaces, t.Position)
		}
		if t.Op == record.Confirm {
			text = fmt.Sprintf("confirm %d @%d", t.Node, t.Position)
		}
		if t.Whole {
			text += " whole"
		}
		if t.Issued {
			text += " issued"
		}
		tasks = append(tasks, text)
	}
	return strings.TrimSpace(fmt.Sprintf("%v %s", r.Holders, strings.Join(tasks, ", ")))
}

// checkStep wants the record unchanged, and said to be, if want is empty.
func checkStep(t *testing.T, name string, r record.Record, want string, step func(*record.Record) bool) {
	t.Helper()
	before := show(r)
	if changed := step(&r); show(r) != cmp.Or(want, before) || changed != (want != "") {
		t.Errorf("%s: %s became %s (changed: %t), want %s", name, before, show(r), changed, cmp.Or(want, "no change"))
	}
}

func TestBegin(t *testing.T) {
	pending, reborn := stored(nodes{1, 2}), stored(nodes{1, 2})
	fenced, kept := stored(nodes{1, 2}), stored(nodes{1, 2, 3})
	fenced.Handouts, kept.Keep = []record.Handout{{Node: 3, Mover: 7}}, 3
	pending.State, reborn.Generation = record.Pending, generation+1
	for name, c := range map[string]struct {
		r        record.Record
		from, to placement.NodeID
		want     string
	}{
		"a move":                               {stored(nodes{1, 2}), 1, 3, "[1 2] copy 3 for 1 @20"},
		"a move off a silent node":             {stored(nodes{silent, 2}), silent, 3, "[5 2] copy 3 for 5 @20"},
		"to a node that a late task may reach": {fenced, 1, 3, ""},
		"an imported copy beyond replicas":     {kept, 2, 0, ""},
		"a repair":                             {stored(nodes{1}), 0, 3, "[1] copy 3 for 0 @20"},
		"a repair for a node that is down":     {stored(nodes{1, down}), 0, 3, "[1 7] copy 3 for 0 @20"},
		"a surplus copy":                       {stored(nodes{1, 2, 3}), 2, 0, "[1 3] drop 2 @20 whole"},
		"pending":                              {pending, 1, 3, ""},
		"another life":                         {reborn, 1, 3, ""},
		"moved already":                        {stored(nodes{4, 2}), 1, 3, ""},
		"moving already":                       {stored(nodes{1, 2}, copyTo(4, 1)), 1, 3, ""},
		"from a copy that has not arrived":     {stored(nodes{1}, copyTo(4, 0)), 4, 3, ""},
		"repaired already":                     {stored(nodes{1}, copyTo(4, 0)), 0, 3, ""},
		"a repair for a node that is silent":   {stored(nodes{1, silent}), 0, 3, ""},
		"to a holder":                          {stored(nodes{1, 2}), 1, 2, ""},
		"to a node that owes a drop":           {stored(nodes{1, 2}, oldCopyOn(3)), 1, 3, ""},
		"to a silent node":                     {stored(nodes{1, 2}), 1, silent, ""},
		"to a draining node":                   {stored(nodes{1, 2}), 1, draining, ""},
		"to an unknown node":                   {stored(nodes{1, 2}), 1, 99, ""},
		"without a source":                     {stored(nodes{down}), 0, 3, ""},
		"no longer surplus":                    {stored(nodes{1, 2}), 2, 0, ""},
		"surplus only with a silent holder":    {stored(nodes{1, 2, silent}), 2, 0, ""},
		"surplus only with a copy on its way":  {stored(nodes{1, 2}, copyTo(3, 0)), 2, 0, ""},
	} {
		checkStep(t, name, c.r, c.want, func(r *record.Record) bool {
			return testMoment(2).begin(r, plannedMove{generation: generation, from: c.from, to: c.to})
		})
	}
}

func TestReview(t *testing.T) {
	for name, c := range map[string]struct {
		r    record.Record
		want string
	}{
		"a copy goes on":                       {stored(nodes{1, 2}, copyTo(3, 1)), ""},
		"a copy waits for a silent node":       {stored(nodes{1, 2}, copyTo(silent, 1)), ""},
		"a copy to a draining node is undone":  {stored(nodes{1, 2}, copyTo(draining, 1)), "[1 2] drop 6 @20 issued"},
		"a copy to a down node is undone":      {stored(nodes{1, 2}, copyTo(down, 1)), "[1 2] drop 7 @20 issued"},
		"a lost object's copy is not dropped":  {stored(nil, copyTo(draining, 1)), "[]"},
		"a drop goes on":                       {stored(nodes{1, 2}, oldCopyOn(3)), ""},
		"a drop goes on beside a silent node":  {stored(nodes{1, silent}, oldCopyOn(3)), ""},
		"the only copy in reach is kept":       {stored(nodes{silent, down}, oldCopyOn(3)), "[5 7 3]"},
		"unless a mover may be dropping it":    {stored(nodes{silent, down}, issued(oldCopyOn(3))), ""},
		"a copy that is needed again is kept":  {stored(nodes{1}, oldCopyOn(3)), "[1 3]"},
		"also for a holder that is down":       {stored(nodes{1, down}, oldCopyOn(3)), "[1 7 3]"},
		"but not if a repair is under way":     {stored(nodes{1}, oldCopyOn(3), copyTo(4, 0)), ""},
		"nor in a zone that has one":           {stored(nodes{1}, oldCopyOn(besideOne)), ""},
		"another life's bytes are never taken": {stored(nodes{silent}, record.Task{Op: record.Drop, Node: 3}), ""},
	} {
		checkStep(t, name, c.r, c.want, func(r *record.Record) bool { return testMoment(2).review(r, r.Tasks[0].Node) })
	}
}

func TestIssue(t *testing.T) {
	unissued := copyTo(4, 2)
	unissued.Issued = false
	for name, c := range map[string]struct {
		r     record.Record
		from  nodes // by attempt
		cause string
	}{
		"a copy tries each live holder": {stored(nodes{1, silent, 2, 3}, unissued), nodes{2, 1, 3, 2}, ""},
		"a copy needs a source":         {stored(nodes{silent}, unissued), nodes{0}, causeNoSource},
		"a drop":                        {stored(nodes{1}, oldCopyOn(3)), nodes{0}, ""},
		"a drop that may be the last":   {stored(nodes{silent}, oldCopyOn(3)), nodes{0}, causeLastCopy},
		"a deleted object's drop":       {record.Record{State: record.Deleted, Tasks: []record.Task{{Op: record.Drop, Node: 3}}}, nodes{0}, ""},
	} {
		for attempts, want := range c.from {
			task := c.r.Tasks[0]
			if from, cause := testMoment(2).issue(&c.r, &task, attempts); from != want || cause != c.cause || task.Issued != (cause == "") {
				t.Errorf("%s, attempt %d: from %d, cause %q, issued %t; want %d and %q", name, attempts, from, cause, task.Issued, want, c.cause)
			}
		}
	}
}

func TestFinish(t *testing.T) {
	answer := func(op record.Op, at record.Position, result Result) Answer {
		return Answer{Task: Task{Op: op, Node: 3, From: 1, Position: at}, Result: result}
	}
	for name, c := range map[string]struct {
		r    record.Record
		a    Answer
		want string
	}{
		"a move":                   {stored(nodes{1, 2}, copyTo(3, 1)), answer(record.Copy, then, Done), "[2 3] drop 1 @20 whole"},
		"a repair":                 {stored(nodes{1}, copyTo(3, 0)), answer(record.Copy, then, Done), "[1 3]"},
		"the old holder is gone":   {stored(nodes{2}, copyTo(3, 1)), answer(record.Copy, then, Done), "[2 3]"},
		"a drop":                   {stored(nodes{1}, issued(oldCopyOn(3))), answer(record.Drop, then, Done), "[1]"},
		"a missing source":         {stored(nodes{1, 2}, copyTo(3, 2)), answer(record.Copy, then, SourceMissing), "[2] copy 3 for 2 @10 issued"},
		"a retry":                  {stored(nodes{1, 2}, copyTo(3, 1)), answer(record.Copy, then, Retry), ""},
		"the same answer again":    {stored(nodes{2, 3}, oldCopyOn(1)), answer(record.Copy, then, Done), ""},
		"an earlier copy's":        {stored(nodes{1, 2}, copyTo(3, 1)), answer(record.Copy, then-1, Done), ""},
		"an earlier drop's":        {stored(nodes{1}, oldCopyOn(3)), answer(record.Drop, then-1, Done), ""},
		"an earlier missing one":   {stored(nodes{1, 2}, copyTo(3, 1)), answer(record.Copy, then-1, SourceMissing), ""},
		"a copy that was undone":   {stored(nodes{1}, oldCopyOn(3)), answer(record.Copy, then, Done), ""},
		"a drop has no source":     {stored(nodes{1}, issued(oldCopyOn(3))), answer(record.Drop, then, SourceMissing), ""},
		"a record that has passed": {record.Record{}, answer(record.Copy, then, Done), ""},
	} {
		c.r.Holders = slices.Clone(c.r.Holders)
		checkStep(t, name, c.r, c.want, func(r *record.Record) bool { return testMoment(2).finish(r, c.a, 0) })
	}
}

func TestCheckRecord(t *testing.T) {
	for want, r := range map[string]record.Record{
		"":        stored(nodes{1, draining, down}, oldCopyOn(2)),
		"lost":    stored(nil),
		"short":   stored(nodes{1, down}),
		"surplus": stored(nodes{1, 2, 3}),
		"zone":    stored(nodes{1, besideOne}),
		"invalid": stored(nodes{1, 2}, copyTo(2, 1)),
	} {
		m := testMoment(2).Map
		if kind, _ := checkRecord(m, placement.DefaultNamespace, countZones(m.Members, placement.Policy{}), nil, &r); kind != want {
			t.Errorf("%s is %q, want %q", show(r), kind, want)
		}
	}
}

func TestOnlyManagedCopiesNeedRoomInTheDataDir(t *testing.T) {
	m := testMoment(2)
	m.diskRoom = func(placement.NodeID) uint64 { return 0 }
	managed := func(r record.Record) record.Record {
		r.Checksum = make([]byte, 32)
		return r
	}
	begin := func(r *record.Record) bool { return m.begin(r, plannedMove{generation: generation, from: 1, to: 3}) }
	review := func(r *record.Record) bool { return m.review(r, 3) }
	checkStep(t, "an external move begins", stored(nodes{1, 2}), "[1 2] copy 3 for 1 @20", begin)
	checkStep(t, "a managed one does not", managed(stored(nodes{1, 2})), "", begin)
	checkStep(t, "an external copy goes on", stored(nodes{1, 2}, copyTo(3, 1)), "", review)
	checkStep(t, "a managed one is undone", managed(stored(nodes{1, 2}, copyTo(3, 1))), "[1 2] drop 3 @20 issued", review)
}
