package placement

import (
	"cmp"
	"fmt"
	"slices"
)

// Blocker is a group of objects that need a repair, a drain or another class, and cannot have it.
type Blocker struct {
	Kind BlockerKind
	// Node is the silent node for [Unreachable]. Otherwise it is the draining
	// node whose copies are stuck, or 0 if it is something else that is stuck.
	Node NodeID
	// Copies is the number of copies that the objects are kept at, for
	// [TooFewZones] and [TooFewNodes]. It is 0 for the other kinds.
	Copies int
	// Class is the objects' class, for [NoRoom], [TooFewZones] and [TooFewNodes].
	Class string
	// Objects and Bytes count each object once.
	Objects, Bytes uint64
	// Advice is a sentence that says what is wrong and what to do.
	Advice string
}

// BlockerKind is the cause of a [Blocker].
type BlockerKind string

// The kinds of blocker.
const (
	// Lost objects have no holder left, and no rebalance will bring them back.
	Lost BlockerKind = "lost"
	// Unreachable objects wait for a node that is not alive.
	Unreachable BlockerKind = "unreachable"
	// Sick objects could get a copy only on a node that is sick.
	Sick BlockerKind = "sick"
	// NoRoom means that the nodes that could take a copy are full.
	NoRoom BlockerKind = "no room"
	// TooFewZones means that a copy would exceed a zone's limit.
	TooFewZones BlockerKind = "too few zones"
	// TooFewNodes means that every node that could take a copy has one.
	TooFewNodes BlockerKind = "too few nodes"
	// Held means that a late task may still act on the nodes that could take a copy.
	Held BlockerKind = "held"
)

type blockerCause struct {
	kind   BlockerKind
	node   NodeID
	copies int
	class  string
}

type blockerTally map[blockerCause]*Blocker

func (tally blockerTally) add(b Blocker) {
	cause := blockerCause{b.Kind, b.Node, b.Copies, b.Class}
	sum := tally[cause]
	if sum == nil {
		sum = &Blocker{Kind: b.Kind, Node: b.Node, Copies: b.Copies, Class: b.Class}
		tally[cause] = sum
	}
	sum.Objects += b.Objects
	sum.Bytes += b.Bytes
}

func (tally blockerTally) sorted() (blockers []Blocker) {
	for _, b := range tally {
		blockers = append(blockers, *b)
	}
	slices.SortFunc(blockers, func(a, b Blocker) int {
		return cmp.Or(cmp.Compare(a.Kind, b.Kind), cmp.Compare(a.Node, b.Node), cmp.Compare(a.Class, b.Class), cmp.Compare(a.Copies, b.Copies))
	})
	return blockers
}

func (w *worksheet) block(o *Object, kind BlockerKind, node NodeID) {
	b := Blocker{Kind: kind, Node: node, Objects: 1, Bytes: o.Size}
	if kind == TooFewZones || kind == TooFewNodes {
		b.Copies = w.copies
	}
	if b.Copies > 0 || kind == NoRoom {
		b.Class = o.Class
	}
	w.blocked.add(b)
}

// blockWithoutSource reports an object that has no live copy.
func (w *worksheet) blockWithoutSource(o *Object) {
	if i := slices.IndexFunc(w.was, w.mustLeave); i >= 0 {
		w.block(o, Unreachable, w.t.m.Nodes[w.was[i]].ID)
		return
	}
	if len(w.was) >= w.copies {
		return // it is whole, as far as anybody knows
	}
	for _, id := range o.Holders {
		if n, known := w.t.Node(id); known && n.State != Removed {
			w.block(o, Unreachable, id)
			return
		}
	}
	w.block(o, Lost, 0)
}

// blockSurplus reports a drain or a change of class that waits because another holder is silent.
// Any other surplus does no harm by staying.
func (w *worksheet) blockSurplus(o *Object) {
	silent := slices.IndexFunc(w.now, func(node uint16) bool { return !w.isAlive(node) })
	if silent >= 0 && slices.ContainsFunc(w.now, w.mustLeave) {
		w.block(o, Unreachable, w.t.m.Nodes[w.now[silent]].ID)
	}
}

// blockWithoutTarget reports what is still wrong with w.now, if anything.
func (w *worksheet) blockWithoutTarget(o *Object) {
	var buffer [maxCopies]uint16
	stuck := false
	for _, node := range w.now {
		if w.isDraining(node) {
			stuck = true
			w.explain(o, withoutNode(buffer[:0], w.now, node), w.t.m.Nodes[node].ID)
		}
	}
	crowded := !stuck && slices.ContainsFunc(w.now, func(node uint16) bool {
		return w.isAlive(node) && w.in.inZoneOf(node, w.now) > w.zoneLimit
	})
	if crowded || len(w.now) < w.copies || !stuck && slices.ContainsFunc(w.now, w.isOutside) {
		w.explain(o, w.now, 0)
	}
}

// explain finds why no node can join staying, and reports the cause that is
// easiest to mend.
func (w *worksheet) explain(o *Object, staying []uint16, draining NodeID) {
	var spare, full bool
	var silent, sick NodeID
	for _, node := range w.in.members {
		if !w.t.m.Nodes[node].keeps() || slices.Contains(w.now, node) {
			continue
		}
		switch n := &w.nodes[node]; {
		case w.in.inZoneOf(node, staying) >= w.zoneLimit:
			spare = true
		case !n.Alive:
			silent = cmp.Or(silent, w.t.m.Nodes[node].ID)
		case n.Sick:
			sick = cmp.Or(sick, w.t.m.Nodes[node].ID)
		case !n.hasRoom(o.Size, o.Managed):
			full = true
		case o.Held:
			w.block(o, Held, draining)
			return
		default:
			w.outcome.Waiting++
			return
		}
	}
	switch {
	case silent != 0:
		w.block(o, Unreachable, silent)
	case sick != 0:
		w.block(o, Sick, sick)
	case full:
		w.block(o, NoRoom, draining)
	case spare || w.in.zonesBind(w.copies):
		w.block(o, TooFewZones, draining)
	default:
		w.block(o, TooFewNodes, draining)
	}
}

// zonesBind reports whether it would matter which zone a new node joined.
func (t *Topology) zonesBind(copies int) bool {
	return t.zoneLimits[copies] < copies &&
		(t.largestHost > 1 || slices.ContainsFunc(t.m.Nodes, func(n Node) bool { return n.State != Removed && n.Zone != "" }))
}

func (t *Topology) advice(b Blocker) string {
	objects := countOf(b.Objects, "object")
	node, named := t.Node(b.Node)
	problem, otherwise := objects+" cannot be repaired", "lower replicas"
	if named {
		problem, otherwise = fmt.Sprintf("%s cannot leave node %q", objects, node.Name), "undrain it"
	}
	if b.Copies > t.m.Replicas {
		// Replicas is lower already, so the copies are the objects' own to give up.
		otherwise = `keep fewer copies of them with "placerctl config set replicas N", or "namespace set" if their namespace has its own`
		if named {
			otherwise += ", or undrain it"
		}
	}
	if b.Class != "" {
		return t.classAdvice(b)
	}
	switch b.Kind {
	case Lost:
		return fmt.Sprintf("No copy is left of %s: write them again, delete them, or adopt a copy that a store still has.", objects)
	case Unreachable:
		return fmt.Sprintf("Node %q does not answer, which holds up %s: bring it back. Removing it is the last resort, "+
			"since that loses each object whose only copy it has.",
			node.Name, objects)
	case Sick:
		return fmt.Sprintf("Node %q is sick and takes no copies, which holds up %s: mend it, or add a node.", node.Name, objects)
	case NoRoom:
		return problem + ", as there is no room: add a node, raise a capacity or delete objects."
	case TooFewZones:
		return fmt.Sprintf("%s, as there are too few zones for %s with at most %d in each: "+
			"add or bring back a node in a zone that lacks one, or %s.",
			problem, countOf(uint64(b.Copies), "replica"), t.zoneLimits[b.Copies], otherwise)
	case Held:
		return problem + ", as a mover may still be dropping them where they would go: wait for pending-ttl if that mover has reported " +
			`a failure, or see "placerctl rebalance release --help".`
	case TooFewNodes:
		return fmt.Sprintf("%s, as there are too few nodes for %s: add or bring back a node, or %s.",
			problem, countOf(uint64(b.Copies), "replica"), otherwise)
	default:
		return fmt.Sprintf("%s: %s.", problem, b.Kind)
	}
}

// classAdvice is advice for objects whose class cannot take a copy. No other class takes it instead.
func (t *Topology) classAdvice(b Blocker) string {
	const otherwise = `or change their namespace's policy with "placerctl namespace set"`
	in, objects, replicas := t.inClass(b.Class), countOf(b.Objects, "object"), countOf(uint64(b.Copies), "replica")
	problem := fmt.Sprintf("%s cannot be kept in class %q", objects, b.Class)
	if node, named := t.Node(b.Node); named {
		problem = fmt.Sprintf("%s of class %q cannot leave node %q", objects, b.Class, node.Name)
	}
	switch {
	case len(in.members) == 0:
		return fmt.Sprintf("%s, as no node has that class: start one with --class, %s.", problem, otherwise)
	case b.Kind == NoRoom:
		return fmt.Sprintf("%s, as the class has no room: add a node to it, raise a capacity, delete objects, %s.", problem, otherwise)
	case b.Kind == TooFewZones:
		return fmt.Sprintf("%s, as the class has too few zones for %s with at most %d in each: "+
			"add or bring back a node of that class in a zone that lacks one, %s.", problem, replicas, in.zoneLimits[b.Copies], otherwise)
	default:
		return fmt.Sprintf("%s, as the class has too few nodes for %s: add or bring back a node of that class, %s.", problem, replicas, otherwise)
	}
}

func countOf(n uint64, noun string) string {
	if n == 1 {
		return "1 " + noun
	}
	return fmt.Sprintf("%d %ss", n, noun)
}
