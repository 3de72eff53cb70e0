package api

import (
	"testing"

	"github.com/placer/placer/internal/directory/record"
	"github.com/placer/placer/placement"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

func TestReasonsNameSicknessAndMoves(t *testing.T) {
	moving := record.Task{Op: record.Copy, Node: 2, Replaces: 1, Issued: true}
	for _, c := range []struct {
		record      record.Record
		sick        placement.NodeID
		first, next string
	}{
		{record.Record{}, 2, "would get it: among the least full", "passed over: it is sick (its disk is slow)"},
		{
			record.Record{State: record.Stored, Holders: []placement.NodeID{1}},
			1, "holds it; it is sick (its disk is slow)", "not a holder: nothing rules it out, and it is about as full as a now",
		},
		{
			record.Record{State: record.Stored, Holders: []placement.NodeID{1}, Tasks: []record.Task{moving}},
			0, "holds it; the copy is moving to b", "a copy to it has begun, and is not finished",
		},
		{
			record.Record{State: record.Stored, Holders: []placement.NodeID{1}, Tasks: []record.Task{{Op: record.Confirm, Node: 1}, {Op: record.Drop, Node: 2}}},
			0, "holds it; a mover is to confirm the copy", "is a holder no more, and its copy is yet to be dropped",
		},
	} {
		e := explanation{
			Record: &c.record, candidates: []placement.NodeID{1, 2}, chosen: []placement.NodeID{1}, held: c.record.MustAvoid(),
			nodes: map[placement.NodeID]*placerv1.Node{},
		}
		for id, name := range map[placement.NodeID]string{1: "a", 2: "b"} {
			e.nodes[id] = &placerv1.Node{Name: name, Host: name, Zone: name, State: "active", Alive: true, Capacity: 100}
			if id == c.sick {
				e.nodes[id].Health, e.nodes[id].HealthReason = "sick", "its disk is slow"
			}
		}
		if first, next := e.verdict(1).GetReason(), e.verdict(2).GetReason(); first != c.first || next != c.next || e.problem() != "" {
			t.Errorf("%+v gives %q and %q, and the problem %q", c.record, first, next, e.problem())
		}
	}
}
