package placement

import "slices"

// Move is one change to an object's holders. With both nodes set it means: copy
// to To, and then From stops being a holder. From need not be alive, but some
// holder is, to copy from.
type Move struct {
	// Object is the object's place in the iteration, from 0.
	Object int
	// From is 0 if the move adds a copy, and To is 0 if it drops a surplus one.
	From, To NodeID
	Reason   Reason
}

// Reason is why a move is made.
type Reason string

// The reasons for a move.
const (
	// ReasonRepair adds a missing copy, or takes one out of a crowded zone or host.
	ReasonRepair Reason = "repair"
	// ReasonDrain takes a copy off a draining node.
	ReasonDrain Reason = "drain"
	// ReasonClass takes a copy off a node that is not of its object's class.
	ReasonClass Reason = "class"
	// ReasonLevel evens out the fills.
	ReasonLevel Reason = "level"
	// ReasonSurplus drops a copy beyond those that the object is kept at.
	ReasonSurplus Reason = "surplus"
)

// emitMoves turns the difference between a row's first and last holders into
// moves: additions, then replacements, then drops.
func (w *worksheet) emitMoves(row *sheetRow, emit func(Move)) {
	was, now, _ := w.lists(row)
	var leavingBuffer, arrivingBuffer, dropBuffer [MaxReplicas]uint16
	leaving, arriving := nodesNotIn(leavingBuffer[:0], was, now), nodesNotIn(arrivingBuffer[:0], now, was)
	w.outcome.Objects += uint64(len(arriving))
	w.outcome.Bytes += uint64(len(arriving)) * row.size
	w.outcome.Drops += uint64(max(len(leaving)-len(arriving), 0))
	if emit == nil {
		return
	}
	drops := dropBuffer[:0]
	for len(leaving) > len(arriving) {
		node := w.safestDrop(leaving, arriving, now)
		drops, leaving = append(drops, node), withoutNode(leaving[:0], leaving, node)
	}
	pairWithin(w.t.hostOf, leaving, arriving)
	pairWithin(w.t.zoneOf, leaving, arriving)
	object := int(row.object)
	for _, to := range arriving[len(leaving):] {
		emit(Move{Object: object, To: w.t.m.Nodes[to].ID, Reason: ReasonRepair})
	}
	for i, from := range leaving {
		to := arriving[i]
		emit(Move{Object: object, From: w.t.m.Nodes[from].ID, To: w.t.m.Nodes[to].ID, Reason: w.reason(row, from, to)})
	}
	for _, from := range drops {
		emit(Move{Object: object, From: w.t.m.Nodes[from].ID, Reason: ReasonSurplus})
	}
}

func nodesNotIn(dst, nodes, others []uint16) []uint16 {
	for _, node := range nodes {
		if !slices.Contains(others, node) {
			dst = append(dst, node)
		}
	}
	return dst
}

// safestDrop picks the leaving copy that is least missed if it goes before the
// new ones have arrived: a silent node's, or else one whose zone, and then
// whose host, has others.
func (w *worksheet) safestDrop(leaving, arriving, now []uint16) uint16 {
	if i := slices.IndexFunc(leaving, func(node uint16) bool { return !w.isAlive(node) }); i >= 0 {
		return leaving[i]
	}
	// Arrivals do not cover a zone yet, and would rather replace a copy in theirs.
	cover := func(node uint16) int {
		present := w.t.inZoneOf(node, leaving) + w.t.inZoneOf(node, now) - w.t.inZoneOf(node, arriving)
		onHost := w.t.onHostOf(node, leaving) + w.t.onHostOf(node, now) - w.t.onHostOf(node, arriving)
		return (present*(maxCopies+1)-w.t.inZoneOf(node, arriving))*(maxCopies+1) + onHost
	}
	return slices.MaxFunc(leaving, func(a, b uint16) int { return cover(a) - cover(b) })
}

// pairWithin orders arriving so that a copy is replaced within its zone or host
// where it can be. Then no move has to wait for another to make way there.
func pairWithin(groupOf []int, leaving, arriving []uint16) {
	paired := func(i int) bool { return i < len(leaving) && groupOf[leaving[i]] == groupOf[arriving[i]] }
	for i, from := range leaving {
		for j := 0; j < len(arriving) && !paired(i); j++ {
			if !paired(j) && groupOf[arriving[j]] == groupOf[from] {
				arriving[i], arriving[j] = arriving[j], arriving[i]
			}
		}
	}
}

func (w *worksheet) reason(row *sheetRow, from, to uint16) Reason {
	was, _, _ := w.lists(row)
	switch in := w.classes[row.class].topology; {
	case w.isDraining(from):
		return ReasonDrain
	case !in.has(from):
		return ReasonClass
	case w.effort == effortForced,
		in.isCrowded(was, in.zoneLimits[row.copies]) && in.inZoneOf(from, was) > in.inZoneOf(to, was)+1,
		in.onHostOf(from, was) > in.onHostOf(to, was)+1:
		return ReasonRepair
	default:
		return ReasonLevel
	}
}
