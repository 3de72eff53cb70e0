package rebalance

import (
	"math"
	"slices"

	"github.com/placer/placer/cluster"
	"github.com/placer/placer/internal/directory"
	"github.com/placer/placer/internal/directory/record"
	"github.com/placer/placer/placement"
)

// Why a logged task is not handed out just now.
const (
	causeNoSource        = "no holder is answering"
	causeNoTrustedSource = `no other copy is both answering and trusted; confirm this one with "placerctl fsck --node NODE -f LIST --repair --fresh"`
	causeLastCopy        = "no holder is answering, so this may be the last copy"
	causeSharedStore     = "a holder has the same --store-addr, so this would drop its copy too"
	// causeNoStore leaves the task to a user's mover.
	causeNoStore = `its sources have no --store, so this copy needs a mover of your own: run "placerctl mover"`
	// causeUnconfirmed is no failure: the drop waits its turn.
	causeUnconfirmed = "the copies that remain have yet to be confirmed"
)

// stepContext is what a step of a move knows besides its record. The steps below are the only
// changes that rebalancing makes to records.
type stepContext struct {
	*cluster.Map
	namespace placement.Namespace
	// position is where the step will stand in the log.
	position    record.Position
	alive, sick func(placement.NodeID) bool
	// now is in Unix seconds.
	now uint64
	// diskRoom is how many more bytes of managed objects a node's disk takes.
	diskRoom func(placement.NodeID) uint64
}

// fits reports whether a node's disk has room for a copy of r, if that is where it would go.
func (m stepContext) fits(r *record.Record, id placement.NodeID) bool {
	return r.Checksum == nil || m.diskRoom(id) >= max(r.Size, 1)
}

// admits reports whether a node is of the namespace's class, if that has one.
func (m stepContext) admits(id placement.NodeID) bool {
	return m.Policy(m.namespace, false).Admits(m.Member(id).Class)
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

func isShort(m *cluster.Map, namespace placement.Namespace, r *record.Record, holders []placement.NodeID) bool {
	return countFunc(holders, func(id placement.NodeID) bool { return counts(m, id) }) < directory.CopiesWanted(m, namespace, r)
}

// begin logs a planned move, if the record still calls for it.
func (m stepContext) begin(r *record.Record, p plannedMove) (changed bool) {
	if r.State != record.Stored || r.Generation != p.generation {
		return false
	}
	future := futureHolders(nil, r)
	if p.from != 0 && (!r.Holds(p.from) || !slices.Contains(future, p.from)) {
		return false
	}
	if p.to == 0 {
		others := countFunc(r.Holders, func(id placement.NodeID) bool { return id != p.from && counts(m.Map, id) && m.alive(id) })
		return others >= directory.CopiesWanted(m.Map, m.namespace, r) && m.relieve(r, p.from)
	}
	usable := takes(m.Map, p.to) && m.admits(p.to) && m.fits(r, p.to) && m.alive(p.to) && !r.Holds(p.to) && r.TaskOn(p.to) == nil && !slices.Contains(r.MustAvoid(), p.to)
	wanted := p.from != 0 || isShort(m.Map, m.namespace, r, future) && len(future) < record.MaxHolders
	if !usable || !wanted || !slices.ContainsFunc(r.Holders, m.alive) {
		return false
	}
	r.Tasks = append(r.Tasks, record.Task{Op: record.Copy, Node: p.to, Position: m.position, Size: r.Size, Replaces: p.from})
	return true
}

// relieve turns a holder into a node that owes a drop.
func (m stepContext) relieve(r *record.Record, node placement.NodeID) (changed bool) {
	if !r.RemoveHolder(node) {
		return false
	}
	// Writers no longer hear of this node, so their commits must not confirm it if it becomes a holder again.
	r.SetTrust(node, min(r.Trust(node), record.Doubted))
	r.Tasks = append(r.Tasks, record.Task{Op: record.Drop, Node: node, Position: m.position, Size: r.Size, Whole: true})
	return true
}

// review ends the task on a node if the cluster has changed under it.
func (m stepContext) review(r *record.Record, node placement.NodeID) (changed bool) {
	switch t := r.TaskOn(node); {
	case t == nil:
		return false
	case t.Op == record.Copy && len(r.Holders) == 0:
		// No drop: an unacknowledged copy may be all that is left, for an operator to adopt.
		r.RemoveTask(node)
	case t.Op == record.Copy && (!takes(m.Map, node) || !m.fits(r, node)):
		t.Op, t.Position, t.Replaces = record.Drop, m.position, 0
	case t.Op == record.Confirm && !confirmationWanted(m.Map, r, node):
		r.RemoveTask(node)
	case t.Whole && !t.Issued && m.alive(node) && m.needsAgain(r, node):
		r.AddHolder(node, r.Trust(node))
	default:
		return false
	}
	return true
}

// needsAgain reports whether the old copy on a node has become worth keeping: it
// is the only one in reach, or makes up for a copy that was lost since the move.
func (m stepContext) needsAgain(r *record.Record, node placement.NodeID) bool {
	zone, future := m.Member(node).Node().ZoneName(), futureHolders(nil, r)
	inZone := func(id placement.NodeID) bool { return counts(m.Map, id) && m.Member(id).Node().ZoneName() == zone }
	return !slices.ContainsFunc(r.Holders, m.alive) || isShort(m.Map, m.namespace, r, future) && !slices.ContainsFunc(future, inZone)
}

// issue readies t for a mover, or says why it must wait. Each attempt at a copy
// reads from another source, so that one bad source does not stop it.
func (m stepContext) issue(r *record.Record, t *record.Task, attempts int) (from placement.NodeID, cause string) {
	if t.Op == record.Drop {
		cause = m.obstacleToDrop(r, t)
	} else if sources := m.sources(r, t); len(sources) == 0 && t.Op == record.Confirm {
		cause = causeNoTrustedSource
	} else if len(sources) == 0 {
		cause = causeNoSource
	} else {
		from = sources[attempts%len(sources)]
	}
	if cause == "" {
		t.Issued, t.Reissued = true, t.Issued
	}
	return from, cause
}

// issueFromStores is [stepContext.issue] for a copy that a node makes itself. It can read only attached stores.
func (m stepContext) issueFromStores(r *record.Record, t *record.Task, attempts int) (from placement.NodeID, cause string) {
	stores := m
	stores.alive = func(id placement.NodeID) bool { return m.alive(id) && m.Member(id).HasStore() }
	if len(stores.sources(r, t)) == 0 && len(m.sources(r, t)) > 0 {
		return 0, causeNoStore
	}
	return stores.issue(r, t, attempts)
}

// sources returns the live nodes that a copy or a confirmation can read from, best first.
func (m stepContext) sources(r *record.Record, t *record.Task) []placement.NodeID {
	nodes := slices.DeleteFunc(slices.Clone(r.Holders), func(id placement.NodeID) bool { return id == t.Node })
	for _, other := range r.Tasks {
		if t.Op == record.Confirm && other.Whole {
			nodes = append(nodes, other.Node)
		}
	}
	// A doubted copy may be of an earlier life of the key. So it is the last resort, and never overwrites a better one.
	doubted := func(id placement.NodeID) bool { return r.Trust(id) >= record.Doubted }
	better := func(id placement.NodeID) bool { return counts(m.Map, id) && !doubted(id) }
	if slices.ContainsFunc(nodes, better) || t.Op == record.Confirm && better(t.Node) {
		nodes = slices.DeleteFunc(nodes, doubted)
	}
	// Among confirmed copies, reading the one that leaves spares the others' disks.
	// Among the rest, reading one that stays confirms it at no cost.
	rank := func(id placement.NodeID) int {
		trust := r.Trust(id)
		if m.sick(id) {
			return math.MaxInt8
		}
		if (id == t.Replaces) == (trust == record.Confirmed) {
			return 2 * int(trust)
		}
		return 2*int(trust) + 1
	}
	slices.SortStableFunc(nodes, func(a, b placement.NodeID) int { return rank(a) - rank(b) })
	return slices.DeleteFunc(nodes, func(id placement.NodeID) bool { return !m.alive(id) })
}

// finish records a mover's answer. One about a task that is over ends only its handout.
func (m stepContext) finish(r *record.Record, a Answer, mover record.MoverID) (changed bool) {
	answered := func(h record.Handout) bool {
		return h == record.Handout{Node: directory.Successor(m.Map, a.Node), Mover: mover, Position: a.Position}
	}
	switch a.Result {
	case Retry, Abandoned:
		return r.FailHandouts(m.now, answered)
	case FailedCleanly:
		return r.EndHandouts(answered)
	case Occupied:
		// The task ends without a drop, even if it has become one. Its handout sends the planner elsewhere.
		if t := r.TaskOn(a.Node); t != nil && t.Op != record.Confirm && !t.Whole {
			r.RemoveTask(a.Node)
			changed = true
		}
		return r.FailHandouts(m.now, answered) || changed
	case DoneWithLateWrite:
		changed, a.Result = r.FailHandouts(m.now, answered), Done
	default:
		changed = r.EndHandouts(func(h record.Handout) bool {
			orderedStore := mover == 0
			return answered(h) || orderedStore && h.Node == a.Node && h.Mover == record.UnknownMover
		})
	}
	t := r.TaskOn(a.Node)
	switch {
	case t == nil || t.Op != a.Op || t.Position != a.Position:
		return changed
	case t.Op == record.Drop && a.Result == Done:
		r.RemoveTask(a.Node)
		return true
	case t.Op == record.Drop:
		return changed
	case a.Result == SourceMissing:
		return m.forgetCopy(r, a.From) || changed
	}
	// The mover may have found the bytes in place and never read its source: on a second
	// attempt, or where the record is so old that its holders are doubted.
	if t.Op == record.Copy && !t.Reissued && r.Holds(a.From) && r.Trust(a.From) == record.Unconfirmed {
		r.SetTrust(a.From, record.Confirmed)
	}
	replaces := t.Replaces
	if t.Op == record.Copy {
		r.AddHolder(a.Node, r.Trust(a.Node)) // confirmed, unless its disk has gone back in time meanwhile
	} else {
		r.RemoveTask(a.Node)
		r.SetTrust(a.Node, record.Confirmed)
		r.RenewCopies(m.position)
	}
	m.relieve(r, replaces)
	r.SetBacked(true)
	return true
}

// forgetCopy takes note that a holder, or a node that awaits its drop, does not have the object.
func (m stepContext) forgetCopy(r *record.Record, node placement.NodeID) (changed bool) {
	if t := r.TaskOn(node); t != nil && t.Whole {
		r.RemoveTask(node)
		return true
	}
	if !r.RemoveHolder(node) {
		return false
	}
	if r.Trust(node) == record.Rewriting { // the upload may have landed since, and would be forgotten
		r.Tasks = append(r.Tasks, record.Task{Op: record.Drop, Node: node, Position: m.position, Size: r.Size})
	}
	return true
}
