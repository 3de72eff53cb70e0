package placement

import (
	"cmp"
	"maps"
	"math"
	"slices"
)

// maxPourings bounds how often a mix is poured again. Two are enough unless zones or hosts are tight.
const maxPourings = 64

// layer is the objects that are kept under one policy.
type layer struct {
	class  string
	spread domain
	// oneOfEach is the size of one copy of each object.
	oneOfEach float64
	// bytes is each node's part of the layer.
	bytes []float64
}

// layersOf returns a mix's layers. Those with a class or with more copies come first, as they have less choice.
func (t *Topology) layersOf(mix Mix) (layers []layer) {
	order := func(a, b Policy) int { return cmp.Or(cmp.Compare(b.Class, a.Class), cmp.Compare(b.Copies, a.Copies)) }
	for _, p := range slices.SortedFunc(maps.Keys(mix), order) {
		layers = append(layers, layer{p.Class, t.inClass(p.Class).spread(p.Copies), float64(mix[p]), make([]float64, len(t.m.Nodes))})
	}
	return layers
}

// wholeBytes is what the layers take when every object has all the copies that it can.
func wholeBytes(layers []layer) (sum float64) {
	for _, l := range layers {
		sum += l.oneOfEach * float64(l.spread.most)
	}
	return sum
}

// aim sets the targets by pouring total bytes into the cluster, so that fills
// are as equal as zones and hosts allow, and no node has more than one of every
// object. Each layer is poured on top of the others, until none moves any more.
// inPools has the bytes that each pool is to keep, or is nil if those are not known yet.
func (p *planner) aim(layers []layer, total float64, inPools []float64, meanSize float64) {
	scale := total / max(wholeBytes(layers), 1)
	for i := range layers {
		layers[i].oneOfEach *= scale
	}
	p.layers, p.target, p.band = layers, make([]float64, len(p.nodes)), make([]float64, len(p.nodes))
	bias, several := make([]float64, len(p.nodes)), len(inPools) > 1
	for range maxPourings {
		moved := 0.0
		for i := range layers {
			moved += p.pourAgain(&layers[i], bias)
		}
		if several {
			moved += p.steer(bias, inPools)
		}
		if len(layers) == 1 && !several || moved <= total*1e-12 {
			break
		}
	}
	if several {
		p.fitPools(inPools)
	}
	for node, n := range p.t.m.Nodes {
		if n.keeps() {
			// Whole bytes, so that rounding never puts a level node outside its band.
			p.target[node] = math.Round(max(p.target[node], 0))
			p.band[node] = max(p.tolerance*max(p.target[node]+float64(p.nodes[node].Fixed), 1), meanSize)
		}
	}
}

// pourAgain takes a layer out of the targets and pours it back in. It returns how many bytes that moved.
// bias is a load that each node only seems to have; see [planner.steer].
func (p *planner) pourAgain(l *layer, bias []float64) (moved float64) {
	before := slices.Clone(l.bytes)
	pouring := pouring{layer: l, nodes: p.t.m.Nodes, beneath: make([]float64, len(p.nodes))}
	for i, n := range p.t.m.Nodes {
		p.target[i] -= before[i]
		pouring.beneath[i] = p.target[i] + float64(p.nodes[i].Fixed) + bias[i]
		pouring.floor = min(pouring.floor, pouring.beneath[i]/float64(n.Capacity))
		pouring.brim = max(pouring.brim, (l.oneOfEach+pouring.beneath[i])/float64(n.Capacity))
	}
	if len(l.spread.parts) > 0 {
		pouring.pour(&l.spread, float64(l.spread.most)*l.oneOfEach)
	}
	for i := range p.target {
		p.target[i] += l.bytes[i]
		moved += math.Abs(l.bytes[i] - before[i])
	}
	return moved
}

// pouring shares out one layer.
type pouring struct {
	*layer
	nodes []Node
	// beneath is each node's load without the layer.
	beneath []float64
	// floor is a fill at which no node has more than it must, and brim one at which every node has all that it can.
	floor, brim float64
}

// pour shares bytes among the parts of d, at one fill as far as their bounds allow.
func (p *pouring) pour(d *domain, bytes float64) {
	switch len(d.parts) {
	case 0:
		p.bytes[d.node] = bytes
	case 1:
		p.pour(&d.parts[0], bytes)
	default:
		fill := fillFor(bytes, p.floor, p.brim, func(fill float64) float64 { return p.inParts(d, fill) })
		for i := range d.parts {
			p.pour(&d.parts[i], p.held(&d.parts[i], fill))
		}
	}
}

// held is how many of the layer's bytes d has at a fill, within its bounds.
func (p *pouring) held(d *domain, fill float64) float64 {
	bytes := p.inParts(d, fill)
	if len(d.parts) == 0 {
		bytes = fill*float64(p.nodes[d.node].Capacity) - p.beneath[d.node]
	}
	return min(max(bytes, float64(d.fewest)*p.oneOfEach), float64(d.most)*p.oneOfEach)
}

func (p *pouring) inParts(d *domain, fill float64) (sum float64) {
	for i := range d.parts {
		sum += p.held(&d.parts[i], fill)
	}
	return sum
}

// fillFor bisects for the least fill, from floor to brim, at which held reaches bytes.
func fillFor(bytes, floor, brim float64, held func(fill float64) float64) float64 {
	low, high := floor, brim
	for range 128 {
		if middle := (low + high) / 2; held(middle) < bytes {
			low = middle
		} else {
			high = middle
		}
	}
	return high
}
