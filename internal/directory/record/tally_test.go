package record

import (
	"math/rand/v2"
	"reflect"
	"slices"
	"testing"

	"github.com/placer/placer/placement"
)

func TestTallyCountsEachKind(t *testing.T) {
	var got Tally
	got.Include(&Record{State: Stored, Size: 10, Holders: []placement.NodeID{1, 2}, Tasks: []Task{{Op: Copy, Node: 3, Replaces: 1}}})
	got.Include(&Record{State: Pending, Size: 5, Holders: []placement.NodeID{2}})
	got.Include(&Record{State: Deleted, Tasks: []Task{{Op: Drop, Node: 1, Size: 7}}})
	want := Tally{Stored: Count{1, 10}, Pending: Count{1, 5}, Deleted: 1, Nodes: []NodeTally{
		1: {Stored: Count{1, 10}, Outgoing: Count{1, 10}, Drops: Count{1, 7}},
		2: {Stored: Count{1, 10}, Pending: Count{1, 5}},
		3: {Incoming: Count{1, 10}},
	}}
	if !reflect.DeepEqual(got, want) {
		t.Fatalf("got %+v\nwant %+v", got, want)
	}
	if copies, drops := got.Tasks(); copies != (Count{1, 10}) || drops != (Count{1, 7}) || got.Node(2).Held() != (Count{2, 15}) || got.Node(9) != (NodeTally{}) {
		t.Fatalf("wrong sums of %+v", got)
	}
}

func TestTalliesAddAndSubtract(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 0))
	var all, even, odd Tally
	records := make([]Record, 1000)
	for i := range records {
		records[i] = randomRecord(random, mustKey("k"))
		all.Include(&records[i])
		[]*Tally{&even, &odd}[i%2].Include(&records[i])
	}
	sum := even.Clone()
	if sum.Add(odd); !reflect.DeepEqual(sum, all) {
		t.Fatalf("the halves add up to %+v, not %+v", sum, all)
	}
	for i := 1; i < len(records); i += 2 {
		all.Exclude(&records[i])
	}
	if !reflect.DeepEqual(all, even) {
		t.Fatalf("without one half: %+v, not %+v", all, even)
	}
}

func TestResolveForgetsRemovedNodes(t *testing.T) {
	topology, err := placement.NewTopology(placement.Map{Choices: 1, Layout: placement.Shared, Partitions: 1, Replicas: 1, Nodes: []placement.Node{
		{ID: 1, Name: "gone", Capacity: 1, State: placement.Removed}, {ID: 2, Name: "here", Capacity: 1, State: placement.Draining},
	}})
	if err != nil {
		t.Fatal(err)
	}
	type ids = []placement.NodeID
	for name, c := range map[string]struct {
		before    Record
		holders   ids
		tasks     int
		unchanged bool
	}{
		"a node newer than the map": {Record{Holders: ids{2, 3}}, ids{2, 3}, 0, true},
		"a removed holder":          {Record{Holders: ids{1, 2}}, ids{2}, 0, false},
		"a removed target":          {Record{Holders: ids{2}, Tasks: []Task{{Op: Copy, Node: 1}}}, ids{2}, 0, false},
		"a good copy is kept":       {Record{Holders: ids{1}, Tasks: []Task{{Op: Drop, Node: 2, Whole: true}}}, ids{2}, 0, false},
		"not if a mover may act":    {Record{Holders: ids{1}, Tasks: []Task{{Op: Drop, Node: 2, Whole: true, Issued: true}}}, nil, 1, false},
		"nor an earlier life's":     {Record{Holders: ids{1}, Tasks: []Task{{Op: Drop, Node: 2}}}, nil, 1, false},
	} {
		r := c.before
		r.State = Stored
		if changed := r.Resolve(topology); changed == c.unchanged || !slices.Equal(r.Holders, c.holders) || len(r.Tasks) != c.tasks {
			t.Errorf("%s: %+v, changed %t", name, r, changed)
		}
	}
}
