package placement

import (
	"fmt"
	"strings"
	"testing"

	"github.com/placer/placer/hashing"
)

// mapOf returns a map of n1, n2, …, with the given capacities. They take turns
// in the zones z0, z1, …, or with 0 zones are each their own.
func mapOf(layout Layout, replicas, choices, zones int, capacities ...uint64) Map {
	m := Map{Seed: hashing.Seed{31: 42}, Choices: choices, Layout: layout, Partitions: 32, Replicas: replicas}
	for i, capacity := range capacities {
		n := Node{ID: NodeID(i + 1), Name: fmt.Sprint("n", i+1), Capacity: capacity, State: Active}
		if zones > 0 {
			n.Zone = fmt.Sprint("z", i%zones)
		}
		n.Group = m.GroupFor(n.ZoneName())
		m.Nodes = append(m.Nodes, n)
	}
	return m
}

func mustTopology(t testing.TB, m Map) *Topology {
	t.Helper()
	topology, err := NewTopology(m)
	if err != nil {
		t.Fatal(err)
	}
	return topology
}

func TestValidateNamesTheFault(t *testing.T) {
	for want, spoil := range map[string]func(*Map){
		"choices must be":     func(m *Map) { m.Choices = 9 },
		"layout must be":      func(m *Map) { m.Layout = "ring" },
		"partitions must be":  func(m *Map) { m.Partitions = 0 },
		"replicas must be":    func(m *Map) { m.Replicas = 9 },
		"min-replicas (3)":    func(m *Map) { m.MinReplicas = 3 },
		"node name is empty":  func(m *Map) { m.Nodes[0].Name = "" },
		"zone has the":        func(m *Map) { m.Nodes[0].Zone = "a\n" },
		"not 0 bytes":         func(m *Map) { m.Nodes[0].Capacity = 0 },
		"capacity must be":    func(m *Map) { m.Nodes[0].Capacity = maxCapacity + 1 },
		"unknown node state":  func(m *Map) { m.Nodes[0].State = "" },
		"ascending":           func(m *Map) { m.Nodes[1].ID = 1 },
		"must be positive":    func(m *Map) { m.Nodes[0].ID = 0 },
		"group 2":             func(m *Map) { m.Nodes[0].Group = 2 },
		"two nodes are named": func(m *Map) { m.Nodes[1].Name = "n1" },
	} {
		m := mapOf(Shared, 2, 2, 0, 1, 1)
		spoil(&m)
		if _, err := NewTopology(m); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestGroupsShareEachZone(t *testing.T) {
	var got []int
	for _, n := range mapOf(Grouped, 1, 2, 2, 4, 1, 1, 1, 1, 1).Nodes {
		got = append(got, n.Group)
	}
	if want := "[0 1 1 0 1 1]"; fmt.Sprint(got) != want {
		t.Errorf("groups %v, want %s", got, want)
	}
}
