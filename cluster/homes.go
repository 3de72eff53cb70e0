package cluster

import (
	"cmp"
	"encoding/binary"
	"slices"

	"github.com/placer/placer/placement"
)

// homesRanked is a home and the nodes to try if it does not answer.
const homesRanked = 3

// homes caches a ranking until the map or the nodes that may serve change.
type homes struct {
	// view is nil when gossip has news.
	view     *View
	topology *placement.Topology
	serving  []placement.NodeID
	ranks    [][]placement.NodeID
}

// Homes returns, for each partition, the running nodes that should serve it, best
// first. A node that is not responsive serves only if no other runs. Nodes that disagree
// cost each other retries and nothing more. The caller must not change the result.
func (g *Gossip) Homes(v *View) [][]placement.NodeID {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.homes.view == v {
		return g.homes.ranks
	}
	var running, serving []placement.NodeID
	for i := range v.Members {
		if m := &v.Members[i]; g.running(m) {
			running = append(running, m.ID)
			if g.bulletins()[m.Identity].Responsive() {
				serving = append(serving, m.ID)
			}
		}
	}
	if len(serving) == 0 {
		serving = running
	}
	if g.homes.topology != v.Topology || !slices.Equal(g.homes.serving, serving) {
		g.homes = homes{topology: v.Topology, serving: serving, ranks: rankHomes(v.Topology, serving)}
	}
	g.homes.view = v
	return g.homes.ranks
}

// rankHomes holds a rendezvous for each partition, so a node that comes or goes
// moves only its own partitions.
func rankHomes(t *placement.Topology, running []placement.NodeID) [][]placement.NodeID {
	type entrant struct {
		id    placement.NodeID
		score uint32
	}
	ranks := make([][]placement.NodeID, t.Map().Partitions)
	entrants := make([]entrant, len(running))
	for p := range ranks {
		for i, id := range running {
			digest := binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64([]byte{0}, uint64(p)), uint64(id))
			key, _ := placement.KeyFromBinary(string(digest)) // 16 bytes are always a digest
			_, score := t.Partition(t.Fingerprint("homes", key))
			entrants[i] = entrant{id, score}
		}
		slices.SortStableFunc(entrants, func(a, b entrant) int { return cmp.Compare(a.score, b.score) })
		for _, e := range entrants[:min(len(entrants), homesRanked)] {
			ranks[p] = append(ranks[p], e.id)
		}
	}
	return ranks
}
