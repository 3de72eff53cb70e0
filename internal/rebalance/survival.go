package rebalance

import (
	"cmp"
	"context"
	"maps"
	"math"
	"slices"
	"sync"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/placer/placer/cluster"
	"github.com/placer/placer/internal/directory"
	"github.com/placer/placer/internal/directory/record"
	"github.com/placer/placer/internal/directory/router"
	"github.com/placer/placer/internal/rpc"
	"github.com/placer/placer/internal/rpc/peerpb"
	"github.com/placer/placer/placement"
)

// While records change, a large partition's answer is reused, so that a caller that asks all the time
// takes a few percent of a core. This goes by size, since a timed scan would mistake a busy CPU for it.
const (
	alwaysScanned = 4096
	restPerRecord = 5 * time.Microsecond
)

// Survival is how well the worst-off stored objects are kept, on nodes that are alive.
type Survival = peerpb.Survival

func addSurvival(s, other *Survival) {
	s.Copies, s.Hosts, s.Zones = min(s.Copies, other.Copies), min(s.Hosts, other.Hosts), min(s.Zones, other.Zones)
	s.Unreadable, s.Short = s.Unreadable+other.Unreadable, s.Short+other.Short
	s.Unconfirmed, s.Doubted, s.Extra = s.Unconfirmed+other.Unconfirmed, s.Doubted+other.Doubted, s.Extra+other.Extra
	s.Lost, s.Missing = s.Lost+other.Lost, s.Missing+other.Missing
	for id, objects := range other.Stranded {
		s.Stranded[id] += objects
	}
	s.OwnObjects, s.OwnManaged, s.OwnExtra = s.OwnObjects+other.OwnObjects, s.OwnManaged+other.OwnManaged, s.OwnExtra+other.OwnExtra
}

// sites numbers the host and the zone of each live node, from 1. Both are indexed by node ID, and are 0 for any other node.
func (r *Rebalancer) sites(view *cluster.View) (hosts, zones []int32) {
	number := func(numbers map[string]int32, name string) int32 {
		numbers[name] = cmp.Or(numbers[name], int32(len(numbers)+1))
		return numbers[name]
	}
	hostNumbers, zoneNumbers := map[string]int32{}, map[string]int32{}
	n := view.Members[len(view.Members)-1].ID + 1
	hosts, zones = make([]int32, n), make([]int32, n)
	for i := range view.Members {
		if m := &view.Members[i]; r.Gossip.Load(m).Alive {
			hosts[m.ID], zones[m.ID] = number(hostNumbers, m.Node().HostName()), number(zoneNumbers, m.Node().ZoneName())
		}
	}
	return hosts, zones
}

// survivalOfNext is the least that a new object with so many replicas would have.
func survivalOfNext(hostOf, zoneOf []int32, replicas int32) *Survival {
	nodes, hostSizes, zones, distinct := int32(0), map[int32]int32{}, map[int32]bool{}, map[[2]int32]bool{}
	for id, host := range hostOf {
		if zone := zoneOf[id]; host != 0 {
			nodes, zones[zone], distinct[[2]int32{host, zone}] = nodes+1, true, true
			hostSizes[host]++
		}
	}
	next := &Survival{Copies: min(nodes, replicas), Zones: min(int32(len(zones)), replicas)}
	// At worst, the copies are on the hosts with the most nodes.
	largestLast := slices.Sorted(maps.Values(hostSizes))
	for left := next.Copies; left > 0; next.Hosts++ {
		left -= largestLast[len(largestLast)-1-int(next.Hosts)]
	}
	switch {
	case len(distinct) > len(hostSizes): // a host spans zones, so distinct zones promise nothing
	case len(zones) == 1:
		next.Hosts = min(int32(len(hostSizes)), replicas)
	default:
		next.Hosts = max(next.Hosts, next.Zones)
	}
	return next
}

// Survival reads the records, unless it has just done so. Where there are none,
// it speaks of the next external object that would be written.
func (r *Rebalancer) Survival(ctx context.Context, view *cluster.View) (*Survival, error) {
	hosts, zones := r.sites(view)
	var mu sync.Mutex
	all := unharmed()
	err := r.Router.ToHomes(ctx, r.Router.All(), func(ctx context.Context, t router.Target) error {
		some, err := t.GetSurvival(ctx, &peerpb.SurvivalRequest{Partitions: t.Numbers(), MapVersion: view.Version, Hosts: hosts, Zones: zones})
		if err == nil {
			mu.Lock()
			defer mu.Unlock()
			addSurvival(all, some)
		}
		return err
	})
	if proto.Equal(all, unharmed()) {
		all = survivalOfNext(hosts, zones, int32(view.Replicas(false)))
	}
	return all, err
}

func unharmed() *Survival {
	return &Survival{Copies: math.MaxInt32, Hosts: math.MaxInt32, Zones: math.MaxInt32, Stranded: map[uint32]uint64{}}
}

// survivalCache is the last answer for each partition.
type survivalCache struct {
	mu      sync.Mutex
	answers map[placement.Partition]cachedSurvival
}

type cachedSurvival struct {
	*Survival
	asked    *peerpb.SurvivalRequest
	position record.Position
	until    time.Time
}

// GetSurvival says how well the objects of some partitions are kept.
func (d *Dispatcher) GetSurvival(ctx context.Context, in *peerpb.SurvivalRequest) (*Survival, error) {
	if len(in.Hosts) != len(in.Zones) {
		return nil, rpc.Invalid("there are %d hosts for %d zones", len(in.Hosts), len(in.Zones))
	}
	all, partitions := unharmed(), router.Partitions(in.GetPartitions())
	summaries, err := d.Home.Summaries(ctx, partitions)
	if err != nil {
		return all, err
	}
	cache := &d.survivals
	cache.mu.Lock()
	defer cache.mu.Unlock()
	for i, p := range partitions {
		c, known := cache.answers[p]
		current := c.position == summaries[i].Position || time.Now().Before(c.until)
		if !known || !current || c.asked.MapVersion != in.MapVersion || !slices.Equal(c.asked.Hosts, in.Hosts) || !slices.Equal(c.asked.Zones, in.Zones) {
			snapshot, err := d.Home.Snapshot(ctx, p, "")
			if err != nil {
				return all, err
			}
			c = cachedSurvival{Survival: survivalIn(snapshot, in), asked: in, position: summaries[i].Position}
			beyond := time.Duration(summaries[i].Tally.Stored.Objects) - alwaysScanned
			c.until = time.Now().Add(beyond * restPerRecord * time.Duration(len(d.queues)))
			cache.answers[p] = c
		}
		addSurvival(all, c.Survival)
	}
	return all, nil
}

func survivalIn(s *directory.Snapshot, in *peerpb.SurvivalRequest) *Survival {
	all := unharmed()
	var hosts, zones []int32
	for namespace, r := range s.Records(isStored) {
		s.Resolve(namespace, r)
		var one Survival
		copies, wanted := 0, directory.CopiesWanted(s.View.Map, namespace, r)
		hosts, zones = hosts[:0], zones[:0]
		for _, id := range r.Holders {
			joining := int(id) >= len(in.Hosts) // it may be on any host
			if !joining && in.Hosts[id] == 0 {
				continue
			}
			copies++
			switch trust := r.Trust(id); {
			case trust >= record.Doubted:
				one.Doubted++
				one.Unconfirmed++
			case trust != record.Confirmed, r.Checksum != nil && s.View.Member(id).Unchecked():
				one.Unconfirmed++
			case !joining:
				hosts, zones = appendNew(hosts, in.Hosts[id]), appendNew(zones, in.Zones[id])
			}
		}
		one.Copies, one.Hosts, one.Zones = int32(copies)-int32(one.Unconfirmed), int32(len(hosts)), int32(len(zones))
		one.Extra = uint64(max(0, min(len(r.Holders), r.Keep)-s.View.Policy(namespace, false).Copies))
		if s.View.Namespaces[namespace].Replicas != 0 {
			one.OwnObjects, one.OwnExtra = 1, one.Extra
			if r.Checksum != nil {
				one.OwnManaged = 1
			}
		}
		switch {
		case len(r.Holders) == 0:
			one.Unreadable, one.Lost = 1, 1
		case copies == 0:
			one.Unreadable = 1
			for _, id := range r.Holders {
				all.Stranded[uint32(id)]++
			}
		case copies < wanted:
			one.Short = 1
		}
		if copies < wanted {
			one.Missing = uint64(max(0, wanted-countFunc(r.Holders, func(id placement.NodeID) bool { return counts(s.View.Map, id) })))
		}
		addSurvival(all, &one)
	}
	return all
}

func appendNew(numbers []int32, n int32) []int32 {
	if slices.Contains(numbers, n) {
		return numbers
	}
	return append(numbers, n)
}
