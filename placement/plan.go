package placement

import (
	"fmt"
	"math"
)

const defaultTolerance = 0.005

// Survey is what the planner must know of a cluster besides its map and records.
type Survey struct {
	// Nodes is in any order. A node that is left out is empty and not alive.
	Nodes []NodeSurvey
	// Partitions has, for every partition, the sum of its stored objects' sizes.
	Partitions []uint64
	// Tolerance is how far a node's load may be from its target, as a fraction
	// of the target, before levelling starts. Zero means 0.005. A node that is
	// off by less than the mean object's size is always near enough.
	Tolerance float64
	// Classes are those that some policy names. Each is levelled by itself and
	// keeps the bytes that it has, and so do all the other nodes together.
	Classes []string
}

// NodeSurvey is one node's load, in bytes.
type NodeSurvey struct {
	ID NodeID
	// Stored is its copies of stored objects, once the moves in flight finish.
	Stored uint64
	// Fixed is load that cannot be moved, such as foreign files.
	Fixed uint64
	// Pending takes up room, but is not load.
	Pending uint64
	// DiskLack is the part of its free capacity that managed objects cannot use, since their disk has no such room.
	DiskLack uint64
	Alive    bool
	// Sick keeps new copies away from a node that is alive. It can still be a source.
	Sick bool
}

// Plan is a forecast of a rebalance, and the means to carry it out.
type Plan struct {
	// Rounds are those with moves, at most one for each partition. Giving them
	// to [Topology.PlanRound] yields the moves. They may run in any order or
	// at once: none counts on room that another frees.
	Rounds []Round
	// Objects and Bytes count the copies to make, and Drops the surplus copies.
	Objects, Bytes, Drops uint64
	// ImbalanceBefore and ImbalanceAfter are the fullest node's fill over the
	// cluster's, among the nodes that are active and not down. Level is 1. If the
	// survey has classes, they are of the class that is least level.
	ImbalanceBefore, ImbalanceAfter float64
	// Mix covers all stored objects.
	Mix Mix
	// After has the stored bytes of every node that is not removed.
	After []NodeBytes
	// Blockers are the repairs and drains that the plan leaves undone. If there
	// are rounds too, the room that they free may lift a [NoRoom] blocker.
	Blockers []Blocker
	// Notes are sentences on why the result is not level, or not final.
	Notes []string
}

// NodeBytes is a number of bytes on a node.
type NodeBytes struct {
	Node  NodeID
	Bytes uint64
}

// PlanRebalance finds the moves that repair, drain and level the cluster, and
// changes nothing. It calls run, one call at a time and often more than once
// for a partition, to have [Topology.PlanRound] done where the records are.
//
// Copies that need not move stay put if the others can bring every node within
// the tolerance. Otherwise the plan aims at an exact level, by the cheapest
// means that gets there. Planning again afterwards moves nothing, unless the
// moves freed room that was lacking or objects are too coarse to get level; a
// further plan is then strictly better, so plans never go round in circles.
func (t *Topology) PlanRebalance(s Survey, run func(Round) (Outcome, error)) (Plan, error) {
	p, err := t.newPlanner(s, run)
	if err != nil {
		return Plan{}, err
	}
	best, err := p.climb()
	if err != nil {
		return Plan{}, err
	}
	return p.describe(best), nil
}

// planner is the state of one call of PlanRebalance.
type planner struct {
	t          *Topology
	run        func(Round) (Outcome, error)
	nodes      []NodeSurvey // by index in the map
	partitions []uint64
	pools      []pool
	tolerance  float64
	logical    float64 // the sum of partitions
	// target is the stored bytes that each node should have, and band how far
	// from that is near enough. Both are zero for a node that takes no part.
	target, band []float64
	// layers are what the targets are made of.
	layers []layer
	// apart keeps levelling from shifting copies between pools.
	apart bool
}

func (t *Topology) newPlanner(s Survey, run func(Round) (Outcome, error)) (*planner, error) {
	if len(s.Partitions) != t.m.Partitions {
		return nil, fmt.Errorf("the survey has %d partitions, and the map has %d", len(s.Partitions), t.m.Partitions)
	}
	if math.IsNaN(s.Tolerance) || s.Tolerance < 0 {
		return nil, fmt.Errorf("the tolerance must be zero or more, not %v", s.Tolerance)
	}
	p := &planner{t: t, run: run, partitions: s.Partitions, pools: t.pools(s.Classes), tolerance: s.Tolerance}
	if p.tolerance == 0 {
		p.tolerance = defaultTolerance
	}
	p.nodes = make([]NodeSurvey, len(t.m.Nodes))
	for _, n := range s.Nodes {
		i, known := t.indexOf[n.ID]
		if !known {
			continue // as good as removed
		}
		if p.nodes[i].ID != 0 {
			return nil, fmt.Errorf("the survey has node %q twice", t.m.Nodes[i].Name)
		}
		p.nodes[i] = n
	}
	for _, bytes := range s.Partitions {
		p.logical += float64(bytes)
	}
	return p, nil
}

// climb makes the forced moves, and then levels as far as that is worth it.
func (p *planner) climb() (*draft, error) {
	d, err := p.firstDraft()
	if err != nil {
		return nil, err
	}
	if err := p.improve(d, effortForced); err != nil {
		return nil, err
	}
	if len(p.reasonsToWait()) > 0 {
		return d, nil
	}
	if len(p.pools) > 1 {
		return p.levelPools(d)
	}
	return p.level(d)
}

// level tries ever greater efforts on d, and returns the first draft that is level,
// or else the last that was clearly better than the cheaper ones.
func (p *planner) level(d *draft) (*draft, error) {
	best := d.clone()
	for effort := effortDirect; effort <= effortEven && !p.isLevel(best); effort++ {
		if err := p.improve(d, effort); err != nil {
			return nil, err
		}
		if p.clearlyBetter(d, best) {
			best = d.clone()
		}
	}
	return best, nil
}

// reasonsToWait names the nodes that hold up levelling: those that are sick, or silent and not yet given up on.
func (p *planner) reasonsToWait() (reasons []string) {
	for i, n := range p.t.m.Nodes {
		switch s := p.nodes[i]; {
		case !n.counts():
		case s.Sick && n.keeps():
			reasons = append(reasons, fmt.Sprintf("Node %q is sick, so levelling waits until it is healthy, drained or down.", n.Name))
		case !s.Alive:
			reasons = append(reasons, fmt.Sprintf("Node %q does not answer, so levelling waits until it is back or counts as down.", n.Name))
		}
	}
	return reasons
}

// counts reports whether the node's copies count as copies.
func (n Node) counts() bool { return n.State != Removed && !n.Down }

// keeps reports whether the node is meant to hold copies.
func (n Node) keeps() bool { return n.State == Active && !n.Down }

func (p *planner) describe(d *draft) Plan {
	plan := Plan{
		ImbalanceBefore: p.imbalance(p.newDraft()),
		ImbalanceAfter:  p.imbalance(d),
		Mix:             d.mix(),
		Notes:           p.notes(d),
	}
	blocked := blockerTally{}
	for i, o := range d.outcomes {
		if o.hasMoves() {
			plan.Rounds = append(plan.Rounds, d.rounds[i])
		}
		plan.Objects += o.Objects
		plan.Bytes += o.Bytes
		plan.Drops += o.Drops
		for _, b := range o.Blockers {
			blocked.add(b)
		}
	}
	plan.Blockers = blocked.sorted()
	for i, b := range plan.Blockers {
		plan.Blockers[i].Advice = p.t.advice(b)
	}
	for i, n := range p.t.m.Nodes {
		if n.State != Removed {
			plan.After = append(plan.After, NodeBytes{n.ID, p.stored(d, i)})
		}
	}
	return plan
}

func (p *planner) imbalance(d *draft) float64 {
	worst := 1.0
	for _, pool := range p.pools {
		fill := p.poolFill(d, pool)
		for _, i := range pool.nodes {
			if fill > 0 {
				worst = max(worst, p.load(d, i)/float64(p.t.m.Nodes[i].Capacity)/fill)
			}
		}
	}
	return worst
}
