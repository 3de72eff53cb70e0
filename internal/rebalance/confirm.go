package rebalance

import (
	"slices"

	"github.com/placer/placer/cluster"
	"github.com/placer/placer/internal/directory/record"
	"github.com/placer/placer/placement"
)

// A record never justifies a drop. A good copy goes only when every holder that
// counts is confirmed. If just one remains, the drop must also be backed: that
// copy was made or confirmed after the drop was decided on, as it is by a move.
// What is lacking is logged as a confirmation, which a mover carries out as a
// copy onto the holder.

// obstacleToDrop returns why a drop must wait, or "".
func (m stepContext) obstacleToDrop(r *record.Record, drop *record.Task) (cause string) {
	sharesStore := func(id placement.NodeID) bool { return m.Member(id).SharesStore(m.Member(drop.Node)) }
	usable := func(id placement.NodeID) bool { return counts(m.Map, id) && m.alive(id) }
	unchecked := func(id placement.NodeID) bool { return counts(m.Map, id) && m.Member(id).Unchecked() }
	unconfirmed := func(id placement.NodeID) bool { return r.Trust(id) != record.Confirmed }
	switch managed := r.Checksum != nil; {
	case !managed && slices.ContainsFunc(r.Holders, sharesStore):
		return causeSharedStore
	case !drop.Whole:
		return ""
	case !slices.ContainsFunc(r.Holders, usable):
		return causeLastCopy
	case len(toConfirm(m.Map, r, *drop)) > 0, managed && slices.ContainsFunc(r.Holders, unchecked):
		return causeUnconfirmed
	case isShort(m.Map, m.namespace, r, r.Holders) && slices.ContainsFunc(r.Holders, unconfirmed):
		return causeUnconfirmed // that holder is down, and must not get out of its confirmation that way
	default:
		return ""
	}
}

// toConfirm returns the holders whose copies must be confirmed before a good copy is dropped.
func toConfirm(m *cluster.Map, r *record.Record, drop record.Task) []placement.NodeID {
	holders := slices.DeleteFunc(slices.Clone(r.Holders), func(id placement.NodeID) bool { return !counts(m, id) })
	// A doubted copy must not be written over a confirmed one just to be sure of that.
	if len(holders) == 1 && !drop.Backed && r.Trust(drop.Node) < record.Doubted {
		return holders
	}
	return slices.DeleteFunc(holders, func(id placement.NodeID) bool { return r.Trust(id) == record.Confirmed })
}

// requestConfirmations logs those that the drop on a node waits for.
func (m stepContext) requestConfirmations(r *record.Record, node placement.NodeID) (changed bool) {
	drop := r.TaskOn(node)
	if drop == nil || !drop.Whole {
		return false
	}
	for _, id := range toConfirm(m.Map, r, *drop) {
		if r.TaskOn(id) == nil {
			r.Tasks, changed = append(r.Tasks, record.Task{Op: record.Confirm, Node: id, Position: m.position, Size: r.Size}), true
		}
	}
	return changed
}

// confirmationWanted reports whether a drop still waits for a holder's confirmation,
// or the holder's copy is in doubt and there is a better one to replace it with.
func confirmationWanted(m *cluster.Map, r *record.Record, node placement.NodeID) bool {
	replaceable := counts(m, node) && r.Trust(node) >= record.Doubted && r.BestTrust() < record.Doubted
	return replaceable || slices.ContainsFunc(r.Tasks, func(t record.Task) bool { return t.Whole && slices.Contains(toConfirm(m, r, t), node) })
}
