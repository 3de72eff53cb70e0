package placement

import (
	"fmt"
	"slices"
	"testing"
)

// hostsMap has equal nodes, each given as its zone and its host.
func hostsMap(replicas int, sites ...[2]string) Map {
	m := Map{Choices: 2, Layout: Shared, Partitions: 1, Replicas: replicas}
	for i, site := range sites {
		m.Nodes = append(m.Nodes, Node{ID: NodeID(i + 1), Name: fmt.Sprint("n", i+1), Zone: site[0], Host: site[1], Capacity: 1 << 40, State: Active})
	}
	return m
}

func hostsTopology(t *testing.T, m Map) *Topology {
	t.Helper()
	topology, err := NewTopology(m)
	if err != nil {
		t.Fatal(err)
	}
	return topology
}

func TestCopiesAndFirstCandidatesAreOnDistinctHosts(t *testing.T) {
	for name, m := range map[string]Map{
		"zones default to hosts":      hostsMap(2, [][2]string{{"", "a"}, {"", "a"}, {"", "a"}, {"", "b"}}...),
		"one zone":                    hostsMap(2, [][2]string{{"z", "a"}, {"z", "a"}, {"z", "a"}, {"z", "a"}, {"z", "a"}, {"z", "b"}}...),
		"one zone has a further host": hostsMap(3, [][2]string{{"y", "a"}, {"y", "a"}, {"z", "b"}, {"z", "b"}, {"z", "c"}}...),
	} {
		topology := hostsTopology(t, m)
		chooser := NewChooser(topology, 0)
		for f := range Fingerprint(2000) {
			holders, err := chooser.Choose(nil, f, 1000, nil)
			for _, nodes := range [][]NodeID{holders, topology.Candidates(nil, f)[:m.Replicas]} {
				hosts := map[string]bool{}
				for _, id := range nodes {
					hosts[m.Nodes[id-1].Host] = true
				}
				if _, crowded := topology.CrowdedHost(nodes); err != nil || len(hosts) != m.Replicas || crowded {
					t.Fatalf("%s: object %d has %v, on %d hosts: %v", name, f, nodes, len(hosts), err)
				}
			}
		}
	}
}

func TestAHostIsCrowdedOnlyIfAnotherCouldHelp(t *testing.T) {
	topology := hostsTopology(t, hostsMap(3, [][2]string{{"y", "a"}, {"y", "a"}, {"z", "b"}, {"z", "b"}, {"z", "c"}}...))
	for _, c := range []struct {
		holders []NodeID
		host    string
	}{
		{[]NodeID{1, 3, 4}, "b"},
		{[]NodeID{1, 2, 3}, "a"},
		{[]NodeID{1, 2, 3, 5}, ""},
		{[]NodeID{1, 3, 5}, ""},
	} {
		if node, _ := topology.CrowdedHost(c.holders); node.Host != c.host {
			t.Errorf("the holders %v crowd the host %q, want %q", c.holders, node.Host, c.host)
		}
	}
}

func TestHostsOfOneNodeEachChangeNoCandidate(t *testing.T) {
	without := hostsTopology(t, hostsMap(3, [][2]string{{"y", ""}, {"y", ""}, {"y", ""}, {"z", ""}, {"z", ""}}...))
	with := hostsTopology(t, hostsMap(3, [][2]string{{"y", "a"}, {"y", "b"}, {"y", "c"}, {"z", "d"}, {"z", "e"}}...))
	expectEqualCandidates(t, with, without)
}

func TestWithReplicasFollowsTheMap(t *testing.T) {
	sites := make([][2]string, 7)
	before := hostsTopology(t, hostsMap(1, sites[:6]...))
	expectEqualCandidates(t, before.WithReplicas(2), hostsTopology(t, hostsMap(2, sites[:6]...)))
	after, err := before.With(hostsMap(1, sites...))
	if err != nil {
		t.Fatal(err)
	}
	expectEqualCandidates(t, after.WithReplicas(2), hostsTopology(t, hostsMap(2, sites...)))
	expectEqualCandidates(t, after.WithReplicas(2).WithReplicas(1), after)
}

func expectEqualCandidates(t *testing.T, got, want *Topology) {
	t.Helper()
	for f := range Fingerprint(2000) {
		if a, b := got.Candidates(nil, f), want.Candidates(nil, f); !slices.Equal(a, b) {
			t.Fatalf("object %d has the candidates %v, want %v", f, a, b)
		}
	}
}
