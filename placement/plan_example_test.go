package placement_test

import (
	"fmt"
	"log"
	"slices"

	"github.com/placer/placer/placement"
)

// A second node joins one that holds 100 objects, and takes half of them.
func ExampleTopology_PlanRebalance() {
	topology, err := placement.NewTopology(placement.Map{
		Choices: 2, Layout: placement.Shared, Partitions: 1, Replicas: 1,
		Nodes: []placement.Node{
			{ID: 1, Name: "old", Capacity: 2000, State: placement.Active},
			{ID: 2, Name: "new", Capacity: 2000, State: placement.Active},
		},
	})
	if err != nil {
		log.Fatal(err)
	}
	var objects []placement.Object
	for f := range placement.Fingerprint(100) {
		objects = append(objects, placement.Object{Fingerprint: f, Size: 10, Holders: []placement.NodeID{1}})
	}
	survey := placement.Survey{
		Nodes:      []placement.NodeSurvey{{ID: 1, Stored: 1000, Alive: true}, {ID: 2, Alive: true}},
		Partitions: []uint64{1000},
	}

	plan, err := topology.PlanRebalance(survey, func(r placement.Round) (placement.Outcome, error) {
		return topology.PlanRound(r, slices.Values(objects), nil), nil
	})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("%d copies, %d bytes, imbalance from %.2f to %.2f\n",
		plan.Objects, plan.Bytes, plan.ImbalanceBefore, plan.ImbalanceAfter)

	// Running the plan's rounds again yields its moves.
	var moves []placement.Move
	for _, r := range plan.Rounds {
		topology.PlanRound(r, slices.Values(objects), func(m placement.Move) { moves = append(moves, m) })
	}
	fmt.Printf("%d moves, such as %+v\n", len(moves), moves[0])
	// Output:
	// 50 copies, 500 bytes, imbalance from 2.00 to 1.00
	// 50 moves, such as {Object:0 From:1 To:2 Reason:level}
}
