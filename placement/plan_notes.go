package placement

import (
	"fmt"
	"math"
	"slices"
)

func (p *planner) notes(d *draft) (notes []string) {
	var waiting uint64
	for _, o := range d.outcomes {
		waiting += o.Waiting
	}
	if waiting > 0 {
		notes = append(notes, fmt.Sprintf("Moves or drops in flight keep %s out of this plan.", countOf(waiting, "object")))
	}
	if reasons := p.reasonsToWait(); len(reasons) > 0 {
		return append(notes, reasons...)
	}
	notes = append(notes, p.targetNotes(d)...)
	switch {
	case p.isLevel(d):
	case slices.ContainsFunc(d.outcomes, Outcome.isBlockedByClass):
		notes = append(notes, "The nodes cannot be levelled fully while copies wait for a place in their class.")
	default:
		notes = append(notes, p.shortfallNote(d))
	}
	return notes
}

func (o Outcome) isBlockedByClass() bool {
	return slices.ContainsFunc(o.Blockers, func(b Blocker) bool { return b.Class != "" })
}

// targetNotes says why targets differ from the cluster's fill, where they do.
func (p *planner) targetNotes(d *draft) (notes []string) {
	if len(p.pools) != 1 || slices.ContainsFunc(p.layers, func(l layer) bool { return l.class != "" }) {
		for _, pool := range p.pools {
			notes = append(notes, p.poolNotes(pool)...)
		}
		return notes
	}
	mean := p.poolFill(d, p.pools[0])
	tooLow, tooHigh := mean*(1-p.tolerance), mean*(1+p.tolerance)
	for z, zone := range p.t.domains().parts {
		members := zone.nodes()
		for _, i := range members {
			name, fill := p.t.m.Nodes[i].Name, p.targetFill(i)
			if p.target[i] == 0 && fill > tooHigh {
				notes = append(notes, levelNote("Node", name, "is filled by foreign bytes", fill, mean))
			} else if _, bound := p.isAtBound([]int{i}, func(domain) int { return 1 }); bound && fill < tooLow {
				notes = append(notes, levelNote("Node", name, "can hold only one copy of each object", fill, mean))
			}
		}
		for h, host := range zone.parts {
			if len(zone.parts) == 1 || len(host.parts) == 1 {
				continue // what is said of its zone or its node says it all
			}
			nodes := host.nodes()
			name, fill := p.t.m.Nodes[nodes[0]].HostName(), p.targetFill(nodes...)
			if most, bound := p.isAtBound(nodes, func(s domain) int { return s.parts[z].parts[h].most }); bound && fill < tooLow {
				notes = append(notes, levelNote("Host", name, mayHold(most), fill, mean))
			}
		}
		name, fill := p.t.m.Nodes[members[0]].ZoneName(), p.targetFill(members...)
		if most, bound := p.isAtBound(members, func(s domain) int { return s.parts[z].most }); bound && fill < tooLow && len(members) > 1 {
			notes = append(notes, levelNote("Zone", name, mayHold(most), fill, mean))
		}
		if fewest, bound := p.isAtBound(members, func(s domain) int { return p.fewestIn(s, z) }); bound && fill > tooHigh {
			notes = append(notes, levelNote("Zone", name, p.mustHold(fewest), fill, mean))
		}
	}
	return notes
}

func (p *planner) targetFill(nodes ...int) float64 {
	var load, capacity float64
	for _, i := range nodes {
		load, capacity = load+p.target[i]+float64(p.nodes[i].Fixed), capacity+float64(p.t.m.Nodes[i].Capacity)
	}
	return load / capacity
}

// isAtBound reports whether some nodes' targets come to exactly so many copies
// of each object as bound says for its layer. It returns the largest of those.
func (p *planner) isAtBound(nodes []int, bound func(spread domain) int) (copies int, is bool) {
	var bytes, boundBytes float64
	for _, i := range nodes {
		bytes += p.target[i]
	}
	for _, l := range p.layers {
		copies, boundBytes = max(copies, bound(l.spread)), boundBytes+float64(bound(l.spread))*l.oneOfEach
	}
	// Targets are rounded to whole bytes.
	return copies, bytes > 0 && copies > 0 && math.Abs(bytes-boundBytes) <= float64(len(p.nodes)*copies)+bytes*1e-9
}

// fewestIn is a zone's lower bound. In a mix that includes the copies for which
// the other zones have no place, since those zones are then not full themselves
// and get no note of their own.
func (p *planner) fewestIn(spread domain, zone int) int {
	if len(p.layers) == 1 {
		return spread.parts[zone].fewest
	}
	left := spread.most + spread.parts[zone].most
	for _, z := range spread.parts {
		left -= z.most
	}
	return max(spread.parts[zone].fewest, left)
}

func mayHold(copies int) string {
	return fmt.Sprintf("may hold at most %d of each object's copies", copies)
}

func (p *planner) mustHold(copies int) string {
	if len(p.layers) > 1 {
		return "must hold its part of the objects that have the most copies"
	}
	return fmt.Sprintf("must hold at least %d of each object's copies", copies)
}

func levelNote(kind, name, cause string, fill, mean float64) string {
	return fmt.Sprintf("%s %q %s, so it levels at %.3g%% full while the cluster is at %.3g%%.", kind, name, cause, 100*fill, 100*mean)
}

// shortfallNote names the node that d leaves furthest outside its band.
func (p *planner) shortfallNote(d *draft) string {
	worst, worstBands := 0, 0.0
	for i := range p.nodes {
		if bands := math.Abs(p.need(d, i)) / p.band[i]; p.isOff(d, i) && bands > worstBands {
			worst, worstBands = i, bands
		}
	}
	n := p.t.m.Nodes[worst]
	fill := p.load(d, worst) / float64(n.Capacity)
	return fmt.Sprintf("Node %q stays at %.3g%% full, not the %.3g%% that would be level: "+
		"its objects are too large, or their candidates too few or too full, to get nearer.",
		n.Name, 100*fill, 100*(fill+p.need(d, worst)/float64(n.Capacity)))
}
