package rebalance

import (
	"strings"

	"github.com/placer/placer/internal/directory/record"
	"github.com/placer/placer/internal/each"
	"github.com/placer/placer/internal/rpc/peerpb"
	"github.com/placer/placer/placement"
)

// The planner and the movers know nothing of protobuf, so their types are converted for calls between nodes.

func encodeNode(n placement.Node) *peerpb.PlanRoundRequest_Node {
	return &peerpb.PlanRoundRequest_Node{
		Id: uint32(n.ID), Name: n.Name, Zone: n.Zone, Host: n.Host,
		Capacity: n.Capacity, State: string(n.State), Group: int32(n.Group), Down: n.Down,
	}
}

func decodeNode(n *peerpb.PlanRoundRequest_Node) placement.Node {
	return placement.Node{
		ID: placement.NodeID(n.GetId()), Name: n.GetName(), Zone: n.GetZone(), Host: n.GetHost(),
		Capacity: n.GetCapacity(), State: placement.NodeState(n.GetState()), Group: int(n.GetGroup()), Down: n.GetDown(),
	}
}

func encodeRound(r placement.Round) *peerpb.Round {
	quotas := each.Map(r.Quotas, func(q placement.Quota) *peerpb.Round_Quota {
		return &peerpb.Round_Quota{Node: uint32(q.Node), Alive: q.Alive, Sick: q.Sick, Room: q.Room, DiskLack: q.DiskLack, Need: q.Need, Want: q.Want, Slack: q.Slack}
	})
	return &peerpb.Round{Partition: uint32(r.Partition), Effort: int32(r.Effort), Quotas: quotas}
}

func decodeRound(r *peerpb.Round) placement.Round {
	quotas := each.Map(r.GetQuotas(), func(q *peerpb.Round_Quota) placement.Quota {
		return placement.Quota{Node: placement.NodeID(q.GetNode()), Alive: q.GetAlive(), Sick: q.GetSick(), Room: q.GetRoom(), DiskLack: q.GetDiskLack(), Need: q.GetNeed(), Want: q.GetWant(), Slack: q.GetSlack()}
	})
	return placement.Round{Partition: placement.Partition(r.GetPartition()), Effort: int(r.GetEffort()), Quotas: quotas}
}

func encodeOutcome(o placement.Outcome) *peerpb.Outcome {
	out := &peerpb.Outcome{Objects: o.Objects, Bytes: o.Bytes, Drops: o.Drops, Examined: o.Examined, Waiting: o.Waiting, Mix: map[int32]uint64{}}
	for copies, bytes := range o.Mix {
		out.Mix[int32(copies)] = bytes
	}
	out.Changes = each.Map(o.Changes, func(c placement.NodeChange) *peerpb.Outcome_Change {
		return &peerpb.Outcome_Change{Node: uint32(c.Node), Gained: c.Gained, Lost: c.Lost}
	})
	out.Blockers = each.Map(o.Blockers, func(b placement.Blocker) *peerpb.Outcome_Blocker {
		return &peerpb.Outcome_Blocker{Kind: string(b.Kind), Node: uint32(b.Node), Copies: int32(b.Copies), Objects: b.Objects, Bytes: b.Bytes}
	})
	return out
}

func decodeOutcome(o *peerpb.Outcome) placement.Outcome {
	out := placement.Outcome{Objects: o.GetObjects(), Bytes: o.GetBytes(), Drops: o.GetDrops(), Examined: o.GetExamined(), Waiting: o.GetWaiting(), Mix: placement.Mix{}}
	for copies, bytes := range o.GetMix() {
		out.Mix[int(copies)] = bytes
	}
	out.Changes = each.Map(o.GetChanges(), func(c *peerpb.Outcome_Change) placement.NodeChange {
		return placement.NodeChange{Node: placement.NodeID(c.GetNode()), Gained: c.GetGained(), Lost: c.GetLost()}
	})
	out.Blockers = each.Map(o.GetBlockers(), func(b *peerpb.Outcome_Blocker) placement.Blocker {
		return placement.Blocker{Kind: placement.BlockerKind(b.GetKind()), Node: placement.NodeID(b.GetNode()), Copies: int(b.GetCopies()), Objects: b.GetObjects(), Bytes: b.GetBytes()}
	})
	return out
}

func encodeTask(t Task) *peerpb.Task {
	return &peerpb.Task{
		Op: uint32(t.Op), Namespace: string(t.Namespace), Key: t.Key, Size: t.Size, Position: uint64(t.Position),
		Node: uint32(t.Node), From: uint32(t.From), Partition: uint32(t.Partition), Managed: t.Managed,
	}
}

func decodeTask(t *peerpb.Task) Task {
	return Task{
		Op: record.Op(t.GetOp()), Namespace: placement.Namespace(t.GetNamespace()), Key: t.GetKey(), Size: t.GetSize(), Position: record.Position(t.GetPosition()),
		Node: placement.NodeID(t.GetNode()), From: placement.NodeID(t.GetFrom()), Partition: placement.Partition(t.GetPartition()), Managed: t.GetManaged(),
	}
}

func encodeAnswer(a Answer) *peerpb.SettleRequest_Answer {
	// A cause is any error's text, and invalid UTF-8 in it would fail the whole message.
	return &peerpb.SettleRequest_Answer{Task: encodeTask(a.Task), Result: uint32(a.Result), Cause: strings.ToValidUTF8(a.Cause, "\uFFFD")}
}

func decodeAnswer(a *peerpb.SettleRequest_Answer) Answer {
	return Answer{decodeTask(a.GetTask()), Result(a.GetResult()), a.GetCause()}
}
