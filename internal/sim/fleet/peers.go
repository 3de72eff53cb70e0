package fleet

import (
	"cmp"
	"math"
	"slices"

	"github.com/placer/placer/internal/sim"
	"github.com/placer/placer/placement"
)

const (
	// ringPoints is for a node of mean capacity, as in ketama.
	ringPoints = 160
	// jumpBuckets is fine enough that rounding a capacity does not show.
	jumpBuckets = 10_000
	// maxAttempts is how many nodes a model tries for one object.
	maxAttempts = 4096
)

// ring is consistent hashing: the holders are the next nodes round a circle.
type ring struct {
	*zones
	points []ringPoint
	// room is nil, or else what each node may still take.
	room []float64
}

type ringPoint struct {
	at   uint64
	node uint16
}

func (r run) newRing(z *zones) *ring {
	circle := &ring{zones: z}
	for node, weight := range r.weights(z.nodes, ringPoints) {
		for i := range uint64(weight) {
			circle.points = append(circle.points, ringPoint{sim.Mix(z.salts[node] + i), uint16(node)})
		}
	}
	slices.SortFunc(circle.points, func(a, b ringPoint) int { return cmp.Compare(a.at, b.at) })
	return circle
}

// newBoundedRing follows Mirrokni, Thorup and Zadimoghaddam: objects pass over
// the nodes that have reached Bound times their share.
func (r run) newBoundedRing(z *zones) *ring {
	circle, fill := r.newRing(z), r.copyBytes(r.objects)/totalCapacity(z.nodes)
	for _, n := range z.nodes {
		circle.room = append(circle.room, r.Bound*fill*float64(n.Capacity))
	}
	return circle
}

func (r *ring) pick(holders []uint16, hash, size uint64) []uint16 {
	start, _ := slices.BinarySearchFunc(r.points, hash, func(p ringPoint, at uint64) int { return cmp.Compare(p.at, at) })
	for i := start; i < start+maxAttempts && len(holders) < r.replicas; i++ {
		node := r.points[i%len(r.points)].node
		if !r.admits(holders, node) || r.room != nil && r.room[node] <= 0 {
			continue
		}
		if holders = append(holders, node); r.room != nil {
			r.room[node] -= float64(size)
		}
	}
	return holders
}

// jump is Lamping and Veach's hash over a run of buckets for each node. It
// cannot drop a bucket from the middle, so a lost node's keys are hashed again.
type jump struct {
	*zones
	// ends has the bucket after each node's last.
	ends []int
}

func (r run) newJump(z *zones) jump {
	ends := r.weights(z.nodes, jumpBuckets)
	for i := 1; i < len(ends); i++ {
		ends[i] += ends[i-1]
	}
	return jump{z, ends}
}

func (j jump) pick(holders []uint16, hash, _ uint64) []uint16 {
	buckets := float64(j.ends[len(j.ends)-1])
	for attempt := uint64(0); attempt < maxAttempts && len(holders) < j.replicas; attempt++ {
		state, bucket := sim.Mix(hash+attempt), 0
		for next := 0.0; next < buckets; {
			bucket, state = int(next), state*6364136223846793005+1442695040888963407
			next = float64(bucket+1) * (1 << 53 / float64(state>>11+1))
		}
		if node, _ := slices.BinarySearch(j.ends, bucket+1); j.admits(holders, uint16(node)) {
			holders = append(holders, uint16(node))
		}
	}
	return holders
}

// rendezvous ranks all nodes for each object by −ln(u) ÷ capacity, as the
// straw2 buckets of CRUSH do, and takes the best that the zones allow.
type rendezvous struct {
	*zones
	capacity float64
}

func (r rendezvous) pick(holders []uint16, hash, _ uint64) []uint16 {
	// Only the best few matter, and about x nodes score below x ÷ capacity.
	if holders = r.bestBelow(holders, hash, float64(2*r.replicas+2)/r.capacity); len(holders) < r.replicas {
		holders = r.bestBelow(holders[:0], hash, math.MaxFloat64)
	}
	return holders
}

func (r rendezvous) bestBelow(holders []uint16, hash uint64, toBeat float64) []uint16 {
	type ranked struct {
		score float64
		node  uint16
	}
	var buffer [placement.MaxReplicas + 1]ranked
	best := buffer[:0]
	for node, salt := range r.salts {
		capacity, rest := float64(int64(r.nodes[node].Capacity)), float64(int64(sim.Mix(hash^salt)>>11))/(1<<53)
		// With u = 1 − rest, −ln(u) is at least rest: most need no logarithm.
		if rest >= toBeat*capacity {
			continue
		}
		entrant := ranked{-math.Log(1-rest) / capacity, uint16(node)}
		if entrant.score >= toBeat {
			continue
		}
		at := len(best)
		for at > 0 && best[at-1].score > entrant.score {
			at--
		}
		all := slices.Insert(best, at, entrant)
		best, holders = all[:0], holders[:0]
		for _, c := range all {
			if len(holders) < r.replicas && r.admits(holders, c.node) {
				best, holders = append(best, c), append(holders, c.node)
			}
		}
		if len(best) == r.replicas {
			toBeat = best[len(best)-1].score
		}
	}
	return holders
}
