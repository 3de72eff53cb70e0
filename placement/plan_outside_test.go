package placement

import (
	"fmt"
	"slices"
	"testing"
)

func TestCopiesOutsideAFullClassStaySpread(t *testing.T) {
	nodes := []Node{{Zone: "a", Host: "h"}, {Zone: "a", Host: "h"}, {Zone: "b"}, {Zone: "a", Class: "full"}, {Zone: "b", Class: "full"}}
	var round Round
	for i := range nodes {
		nodes[i].ID, nodes[i].Name, nodes[i].Capacity, nodes[i].State = NodeID(i+1), fmt.Sprint("n", i+1), 1000, Active
		round.Quotas = append(round.Quotas, Quota{Node: nodes[i].ID, Alive: true})
	}
	round.Quotas[2].Need = -100 // the only copy in zone b is on the fullest node
	topology, err := NewTopology(Map{Choices: 2, Layout: Shared, Partitions: 1, Replicas: 3, Nodes: nodes})
	if err != nil {
		t.Fatal(err)
	}
	object := Object{Size: 1, Copies: 2, Class: "full", Holders: []NodeID{1, 2, 3}}
	var moves []Move
	topology.PlanRound(round, slices.Values([]Object{object}), func(m Move) { moves = append(moves, m) })
	if len(moves) != 1 || moves[0].From == 3 {
		t.Errorf("the moves are %+v, want one drop in zone a", moves)
	}
}
