package rebalance

import (
	"context"
	"encoding/json"
	"hash/fnv"
	"reflect"
	"slices"
	"sync"

	"github.com/placer/placer/cluster"
	"github.com/placer/placer/hashing"
	"github.com/placer/placer/internal/directory"
	"github.com/placer/placer/internal/directory/record"
	"github.com/placer/placer/internal/rpc"
	"github.com/placer/placer/placement"
)

// shape stands for all of a map that a plan depends on.
type shape uint64

func shapeOf(view *cluster.View) shape {
	sum := fnv.New64a()
	_ = json.NewEncoder(sum).Encode([]any{view.Topology.Map(), view.Replicas(true)}) // neither a map nor a hash can fail
	return shape(sum.Sum64())
}

type roundRequest struct {
	// Map and Settings differ from the real ones in a forecast. Map travels without its seed.
	Map      placement.Map
	Settings cluster.Settings
	Round    placement.Round
}

func newRoundRequest(view *cluster.View, r placement.Round) roundRequest {
	m := view.Topology.Map()
	m.Seed = hashing.Seed{}
	return roundRequest{m, view.Settings, r}
}

// topologyCache spares a forecast's rounds from each building its slot tables.
type topologyCache struct {
	mu   sync.Mutex
	last *placement.Topology
}

func (c *topologyCache) get(current *placement.Topology, m placement.Map) (t *placement.Topology, err error) {
	if m.Seed = current.Map().Seed; reflect.DeepEqual(m, current.Map()) {
		return current, nil
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.last == nil {
		c.last = current
	}
	if t, err = c.last.With(m); err == nil {
		c.last = t
	}
	return t, err
}

func (d *dispatcher) planRound(ctx context.Context, in roundRequest) (placement.Outcome, error) {
	snapshot, err := d.Home.Snapshot(ctx, in.Round.Partition, "")
	if err != nil {
		return placement.Outcome{}, err
	}
	topology, err := d.topologies.get(snapshot.View.Topology, in.Map)
	if err != nil {
		return placement.Outcome{}, rpc.Invalid("%v", err)
	}
	supposed, view, m := *snapshot, *snapshot.View, *snapshot.View.Map
	supposed.View, view.Map, m.Settings = &view, &m, in.Settings
	return runRound(topology, in.Round, &supposed, nil), nil
}

func isStored(state record.State, _ bool) bool { return state == record.Stored }

// runRound plans on a snapshot's stored records. emit may be nil, and must not keep the record.
func runRound(t *placement.Topology, round placement.Round, s *directory.Snapshot,
	emit func(placement.Namespace, *record.Record, placement.Move),
) placement.Outcome {
	alive := func(id placement.NodeID) bool {
		return slices.ContainsFunc(round.Quotas, func(q placement.Quota) bool { return q.Node == id && q.Alive })
	}
	objects := func(yield func(placement.Object) bool) {
		var o placement.Object
		for namespace, r := range s.Records(isStored) {
			if len(r.Tasks)+len(r.Handouts)+r.Keep > 0 || r.Clock < s.View.Clock && r.Checksum == nil {
				s.Resolve(r) // otherwise the planner sees to removed nodes itself
			}
			o = placement.Object{Fingerprint: t.Fingerprint(namespace, r.Key), Size: r.Size, Holders: futureHolders(o.Holders[:0], r), Avoid: o.Avoid[:0]}
			o.Copies = directory.CopiesWanted(s.View.Map, r)
			for _, task := range r.Tasks {
				if task.Op == record.Drop {
					o.Avoid = append(o.Avoid, task.Node)
				} else {
					o.Busy = !isShort(s.View.Map, r, o.Holders) // a failing copy must not hold up a repair
				}
			}
			for _, h := range r.Handouts {
				o.Avoid = append(o.Avoid, h.Node)
			}
			if len(r.Tasks) > 0 && !slices.ContainsFunc(r.Holders, alive) {
				o.Holders = append(o.Holders[:0], r.Holders...) // a copy that has no source is no source itself
			}
			if !yield(o) {
				return
			}
		}
	}
	if emit == nil {
		return t.PlanRound(round, objects, nil)
	}

	// Moves come in the order of their objects, so one more pass finds their records.
	var r record.Record
	table, next, ordinal := 0, 0, -1
	return t.PlanRound(round, objects, func(m placement.Move) {
		for ordinal < m.Object {
			if next == s.Tables[table].Len() {
				table, next = table+1, 0
				continue
			}
			if isStored(s.Tables[table].At(next).Peek()) {
				ordinal++
			}
			next++
		}
		s.Tables[table].At(next - 1).MustDecode(&r)
		emit(s.Tables[table].Namespace, &r, m)
	})
}
