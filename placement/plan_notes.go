package placement

import (
	"fmt"
	"math"
)

func (p *planner) notes(d *draft) (notes []string) {
	var waiting uint64
	for _, o := range d.outcomes {
		waiting += o.Waiting
	}
	if waiting > 0 {
		notes = append(notes, fmt.Sprintf("Moves or drops in flight keep %s out of this plan.", countOf(waiting, "object")))
	}
	if silent := p.silentNodes(); len(silent) > 0 {
		for _, n := range silent {
			notes = append(notes, fmt.Sprintf("Node %q does not answer, so levelling waits until it is back or counts as down.", n.Name))
		}
		return notes
	}
	notes = append(notes, p.targetNotes(d)...)
	if !p.isLevel(d) {
		notes = append(notes, p.shortfallNote(d))
	}
	return notes
}

// targetNotes says why targets differ from the cluster's fill, where they do.
func (p *planner) targetNotes(d *draft) (notes []string) {
	s, mean := p.t.spread(), p.clusterFill(d)
	oneOfEach := 0.0
	for _, bytes := range p.target {
		oneOfEach += bytes / float64(max(s.copies, 1))
	}
	// Targets are rounded to whole bytes.
	isCopies := func(bytes float64, copies int) bool {
		return copies > 0 && math.Abs(bytes-float64(copies)*oneOfEach) <= float64(len(p.nodes)*copies)+bytes*1e-9
	}
	tooLow, tooHigh := mean*(1-p.tolerance), mean*(1+p.tolerance)
	for zone, members := range s.members {
		var bytes, fixed, capacity float64
		for _, i := range members {
			n, foreign := p.t.m.Nodes[i], float64(p.nodes[i].Fixed)
			bytes, fixed, capacity = bytes+p.target[i], fixed+foreign, capacity+float64(n.Capacity)
			switch fill := (p.target[i] + foreign) / float64(n.Capacity); {
			case p.target[i] == 0 && fill > tooHigh:
				notes = append(notes, levelNote("Node", n.Name, "is filled by foreign bytes", fill, mean))
			case p.target[i] > 0 && isCopies(p.target[i], 1) && fill < tooLow:
				notes = append(notes, levelNote("Node", n.Name, "can hold only one copy of each object", fill, mean))
			}
		}
		if bytes == 0 {
			continue
		}
		name, fill := p.t.m.Nodes[members[0]].ZoneName(), (bytes+fixed)/capacity
		switch fewest, most := s.bounds(zone); {
		case fill < tooLow && len(members) > 1 && isCopies(bytes, most):
			notes = append(notes, levelNote("Zone", name, fmt.Sprintf("may hold at most %d of each object's copies", most), fill, mean))
		case fill > tooHigh && isCopies(bytes, fewest):
			notes = append(notes, levelNote("Zone", name, fmt.Sprintf("must hold at least %d of each object's copies", fewest), fill, mean))
		}
	}
	return notes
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
