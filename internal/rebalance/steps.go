package rebalance

import (
	"slices"

	"github.com/placer/placer/cluster"
	"github.com/placer/placer/internal/record"
	"github.com/placer/placer/placement"
)

// Why a logged task is not handed out just now.
const (
	causeNoSource = "no holder is answering"
	causeLastCopy = "no holder is answering, so this may be the last copy"
)

// moment is what one step of a move may go by. The steps below are the only
// changes that rebalancing makes to records.
type moment struct {
	*cluster.Map
	// position is where the step will stand in the log.
	position record.Position
	alive    func(placement.NodeID) bool
}

// counts reports whether a node's copies count towards the replicas.
func counts(m *cluster.Map, id placement.NodeID) bool {
	member := m.Member(id)
	return member != nil && member.State != placement.Removed && !member.Down
}

// takes reports whether a node is meant to be given copies.
func takes(m *cluster.Map, id placement.NodeID) bool {
	return counts(m, id) && m.Member(id).State == placement.Active
}

func countFunc(nodes []placement.NodeID, match func(placement.NodeID) bool) (n int) {
	for _, id := range nodes {
		if match(id) {
			n++
		}
	}
	return n
}

// futureHolders appends the holders that r will have once its copies finish.
func futureHolders(dst []placement.NodeID, r *record.Record) []placement.NodeID {
	dst = append(dst, r.Holders...)
	for _, t := range r.Tasks {
		if t.Op == record.Copy {
			dst = append(slices.DeleteFunc(dst, func(id placement.NodeID) bool { return id == t.Replaces }), t.Node)
		}
	}
	return dst
}

// copiesWanted is the number of copies that an object is kept at.
func copiesWanted(m *cluster.Map, r *record.Record) int { return m.Replicas(r.Checksum != nil) }

func isShort(m *cluster.Map, r *record.Record, holders []placement.NodeID) bool {
	return countFunc(holders, func(id placement.NodeID) bool { return counts(m, id) }) < copiesWanted(m, r)
}

// begin logs a planned move, if the record still calls for it.
func (m moment) begin(r *record.Record, p plannedMove) (changed bool) {
	if r.State != record.Stored || r.Generation != p.generation {
		return false
	}
	future := futureHolders(nil, r)
	if p.from != 0 && (!r.Holds(p.from) || !slices.Contains(future, p.from)) {
		return false
	}
	if p.to == 0 {
		others := countFunc(r.Holders, func(id placement.NodeID) bool { return id != p.from && counts(m.Map, id) && m.alive(id) })
		return others >= copiesWanted(m.Map, r) && m.relieve(r, p.from)
	}
	usable := takes(m.Map, p.to) && m.alive(p.to) && !r.Holds(p.to) && r.TaskOn(p.to) == nil
	wanted := p.from != 0 || isShort(m.Map, r, future) && len(future) < record.MaxHolders
	if !usable || !wanted || !slices.ContainsFunc(r.Holders, m.alive) {
		return false
	}
	r.Tasks = append(r.Tasks, record.Task{Op: record.Copy, Node: p.to, Position: m.position, Size: r.Size, Replaces: p.from})
	return true
}

// relieve turns a holder into a node that owes a drop.
func (m moment) relieve(r *record.Record, node placement.NodeID) (changed bool) {
	if !r.RemoveHolder(node) {
		return false
	}
	r.Tasks = append(r.Tasks, record.Task{Op: record.Drop, Node: node, Position: m.position, Size: r.Size, Whole: true})
	return true
}

// review ends the task on a node if the cluster has changed under it.
func (m moment) review(r *record.Record, node placement.NodeID) (changed bool) {
	switch t := r.TaskOn(node); {
	case t == nil:
		return false
	case t.Op == record.Copy && len(r.Holders) == 0:
		// No drop: an unacknowledged copy may be all that is left, for an operator to adopt.
		r.RemoveTask(node)
	case t.Op == record.Copy && !takes(m.Map, node):
		t.Op, t.Position, t.Replaces = record.Drop, m.position, 0
	case t.Whole && !t.Issued && m.alive(node) && m.needsAgain(r, node):
		r.RemoveTask(node)
		r.Holders = append(r.Holders, node)
	default:
		return false
	}
	return true
}

// needsAgain reports whether the old copy on a node has become worth keeping: it
// is the only one in reach, or makes up for a copy that was lost since the move.
func (m moment) needsAgain(r *record.Record, node placement.NodeID) bool {
	zone, future := m.Member(node).Node().ZoneName(), futureHolders(nil, r)
	inZone := func(id placement.NodeID) bool { return counts(m.Map, id) && m.Member(id).Node().ZoneName() == zone }
	return !slices.ContainsFunc(r.Holders, m.alive) || isShort(m.Map, r, future) && !slices.ContainsFunc(future, inZone)
}

// issue readies t for a mover, or says why it must wait. Each attempt at a copy
// reads from another holder, so that one bad source does not stop it.
func (m moment) issue(r *record.Record, t *record.Task, attempts int) (from placement.NodeID, cause string) {
	sources := slices.DeleteFunc(slices.Clone(r.Holders), func(id placement.NodeID) bool { return !m.alive(id) })
	switch {
	case len(sources) == 0 && t.Op == record.Copy:
		return 0, causeNoSource
	case len(sources) == 0 && t.Whole:
		return 0, causeLastCopy
	case t.Op == record.Copy:
		from = sources[(max(0, slices.Index(sources, t.Replaces))+attempts)%len(sources)]
	}
	t.Issued = true
	return from, ""
}

// finish records a mover's answer. One about a task that is over changes nothing.
func (m moment) finish(r *record.Record, a Answer) (changed bool) {
	t := r.TaskOn(a.Node)
	switch {
	case t == nil || t.Op != a.Op || t.Position != a.Position:
		return false
	case a.Result == Done && t.Op == record.Drop:
		r.RemoveTask(a.Node)
	case a.Result == Done:
		replaces := t.Replaces
		r.RemoveTask(a.Node)
		r.Holders = append(r.Holders, a.Node)
		m.relieve(r, replaces)
	case a.Result == SourceMissing && t.Op == record.Copy:
		return r.RemoveHolder(a.From)
	default:
		return false
	}
	return true
}
