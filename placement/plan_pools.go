package placement

import (
	"fmt"
	"math"
	"slices"
)

// pool is the nodes that are levelled against each other: those of one of the survey's
// classes, or all the rest. It has only nodes that keep copies.
type pool struct {
	class    string
	nodes    []int
	capacity float64
}

// PoolOf returns the name of the nodes that one of a class is levelled against:
// that class if it is among the [Survey.Classes], or "" for all other nodes.
func PoolOf(class string, classes []string) string {
	if slices.Contains(classes, class) {
		return class
	}
	return ""
}

func (t *Topology) pools(classes []string) (pools []pool) {
	for i, n := range t.m.Nodes {
		if !n.keeps() {
			continue
		}
		class := PoolOf(n.Class, classes)
		at := slices.IndexFunc(pools, func(p pool) bool { return p.class == class })
		if at < 0 {
			at, pools = len(pools), append(pools, pool{class: class})
		}
		pools[at].nodes = append(pools[at].nodes, i)
		pools[at].capacity += float64(n.Capacity)
	}
	return pools
}

// poolNumber returns a node's [Quota.Pool].
func (p *planner) poolNumber(node int) int {
	if !p.apart {
		return 0
	}
	return slices.IndexFunc(p.pools, func(pool pool) bool {
		_, found := slices.BinarySearch(pool.nodes, node)
		return found
	})
}

func (p pool) sum(of func(node int) float64) (sum float64) {
	for _, i := range p.nodes {
		sum += of(i)
	}
	return sum
}

// poolBytes returns the stored bytes that d leaves in each pool.
func (p *planner) poolBytes(d *draft) (bytes []float64) {
	for _, pool := range p.pools {
		bytes = append(bytes, pool.sum(func(i int) float64 { return float64(p.stored(d, i)) }))
	}
	return bytes
}

func (p *planner) poolFill(d *draft, pool pool) float64 {
	return pool.sum(func(i int) float64 { return p.load(d, i) }) / pool.capacity
}

func (p *planner) poolTarget(pool pool) float64 {
	return pool.sum(func(i int) float64 { return p.target[i] })
}

// levelPools is [planner.level] for several pools. A copy that crosses between two of them changes the next
// plan's targets. So crossings are kept only if the result is level by those targets too. Otherwise
// plan after plan could empty one pool into another.
func (p *planner) levelPools(forced *draft) (_ *draft, err error) {
	const attempts = 3
	d := forced.clone()
	for range attempts {
		if d, err = p.level(d); err != nil {
			return nil, err
		}
		if !p.isLevel(d) {
			break
		}
		p.aimAt(d, d.mix())
		if p.isLevel(d) {
			return d, nil
		}
	}
	p.apart = true
	p.aimAt(forced, forced.mix())
	return p.level(forced)
}

// steer makes a pool that has been poured more than its bytes look fuller to the next
// pouring, and the others emptier. It returns by how many bytes the pools were off.
func (p *planner) steer(bias, bytes []float64) (off float64) {
	for at, pool := range p.pools {
		excess := p.poolTarget(pool) - bytes[at]
		for _, i := range pool.nodes {
			bias[i] += excess / pool.capacity * float64(p.t.m.Nodes[i].Capacity)
		}
		off += math.Abs(excess)
	}
	return off
}

// fitPools scales each pool's targets to its bytes. They differ if some objects lack copies.
func (p *planner) fitPools(bytes []float64) {
	for at, pool := range p.pools {
		scale := bytes[at] / max(p.poolTarget(pool), 1)
		for _, i := range pool.nodes {
			p.target[i] *= scale
		}
	}
}

// poolNotes says which zones and nodes cannot be level with the rest of their pool.
func (p *planner) poolNotes(pool pool) (notes []string) {
	mean, among := p.targetFill(pool.nodes...), "the other nodes are"
	if pool.class != "" {
		among = fmt.Sprintf("class %q is", pool.class)
	}
	differs := func(fill, from float64) bool { return math.Abs(fill-from) > p.tolerance*from }
	note := func(kind, name, cause string, fill float64) {
		notes = append(notes, fmt.Sprintf("%s %q %s, so it levels at %.3g%% full while %s at %.3g%%.", kind, name, cause, 100*fill, among, 100*mean))
	}
	const spread = "has the share that keeps copies in distinct zones and hosts"
	for _, zone := range p.t.domains().parts {
		var members []int
		for _, i := range zone.nodes() {
			switch fill := p.targetFill(i); {
			case !slices.Contains(pool.nodes, i):
			case p.target[i] == 0 && fill > mean && differs(fill, mean):
				note("Node", p.t.m.Nodes[i].Name, "is filled by foreign bytes", fill)
			default:
				members = append(members, i)
			}
		}
		if len(members) == 0 {
			continue
		}
		fill := p.targetFill(members...)
		if !slices.ContainsFunc(members, func(i int) bool { return differs(p.targetFill(i), fill) }) {
			if differs(fill, mean) {
				note("Zone", p.t.m.Nodes[members[0]].ZoneName(), spread, fill)
			}
			continue
		}
		for _, i := range members {
			if differs(p.targetFill(i), mean) {
				note("Node", p.t.m.Nodes[i].Name, spread, p.targetFill(i))
			}
		}
	}
	return notes
}
