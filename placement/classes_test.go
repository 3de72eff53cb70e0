package placement

import (
	"errors"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
)

// classed gives a map's nodes the classes in turn.
func classed(m Map, classes ...string) Map {
	m.Nodes = slices.Clone(m.Nodes)
	for i := range m.Nodes {
		m.Nodes[i].Class = classes[i%len(classes)]
	}
	return m
}

func TestAClassHasTheCandidatesOfAClusterOfItsNodes(t *testing.T) {
	for _, layout := range []Layout{Shared, Grouped} {
		plain := mapOf(layout, 1, 2, 4, 1, 2, 3, 4, 1, 2, 3, 4, 1, 2, 3, 4)
		m := classed(plain, "hdd", "ssd")
		topology := mustTopology(t, m)
		expectEqualCandidates(t, topology.For(Policy{Copies: 3}), mustTopology(t, plain).WithReplicas(3))
		// The second time, the class's tables start from those of the first.
		for range 2 {
			alone := m
			alone.Layout, alone.Replicas = Shared, 3
			alone.Nodes = slices.DeleteFunc(slices.Clone(m.Nodes), func(n Node) bool { return n.Class != "ssd" })
			expectEqualCandidates(t, topology.For(Policy{3, "ssd"}), mustTopology(t, alone))

			m = classed(m, "ssd", "ssd", "hdd")
			var err error
			if topology, err = topology.With(m); err != nil {
				t.Fatal(err)
			}
		}
	}
}

func TestAFullClassDoesNotSpillOver(t *testing.T) {
	topology := mustTopology(t, classed(mapOf(Shared, 1, 2, 0, 1000, 10, 1000, 10), "hdd", "ssd"))
	chooser, random := NewChooser(topology, 0), rand.New(rand.NewPCG(1, 0))
	choose := func(p Policy, avoid ...NodeID) ([]NodeID, error) {
		return chooser.ChooseFor(nil, p, Fingerprint(random.Uint64()), 1, avoid)
	}
	if _, err := choose(Policy{3, "ssd"}, 2); errors.Is(err, ErrFull) || err == nil || !strings.Contains(err.Error(), `2 of class "ssd"`) {
		t.Errorf("with one node for three copies: %v", err)
	}
	for range 10 {
		// Two are most of three, and all that the class can have.
		if holders, err := choose(Policy{3, "ssd"}); err != nil || !slices.Equal(slices.Sorted(slices.Values(holders)), []NodeID{2, 4}) {
			t.Fatalf("got %v, %v", holders, err)
		}
	}
	if _, err := choose(Policy{1, "ssd"}); !errors.Is(err, ErrFull) || !strings.Contains(err.Error(), `class "ssd" is full`) {
		t.Errorf("in a full class: %v", err)
	}
	if _, err := choose(Policy{1, "tape"}); err == nil || !strings.Contains(err.Error(), `no node has class "tape"`) {
		t.Errorf("in a class without nodes: %v", err)
	}
	if holders, err := choose(Policy{Copies: 2}); err != nil || len(holders) != 2 {
		t.Errorf("without a class: got %v, %v", holders, err)
	}
}

func TestMinReplicasHoldsUpToAPolicysCopies(t *testing.T) {
	for _, c := range []struct{ minReplicas, copies, want int }{{0, 1, 1}, {0, 5, 3}, {2, 1, 1}, {2, 5, 2}, {3, 2, 2}} {
		m := classed(mapOf(Shared, 3, 2, 0, 1, 1), "ssd")
		m.MinReplicas = c.minReplicas
		if got := mustTopology(t, m).For(Policy{c.copies, "ssd"}).Map().FewestCopies(); got != c.want {
			t.Errorf("%+v: a write settles for %d", c, got)
		}
	}
}
