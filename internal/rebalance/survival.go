package rebalance

import (
	"cmp"
	"context"
	"maps"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/placer/placer/cluster"
	"github.com/placer/placer/internal/directory"
	"github.com/placer/placer/internal/directory/record"
	"github.com/placer/placer/internal/directory/router"
	"github.com/placer/placer/placement"
)

// survivalRest keeps a caller that asks all the time to 2% of a core, while records change.
const survivalRest = 50

// Survival is how well the worst-off stored objects are kept, on nodes that are alive.
type Survival struct {
	// Copies, Hosts and Zones are the fewest that any object has. Only confirmed copies count.
	Copies, Hosts, Zones int
	// Unreadable objects have no live copy, and Short ones fewer than they should, but some.
	Unreadable, Short uint64
	// Unconfirmed counts the copies that are not confirmed, and Doubted those of them that may well be gone.
	Unconfirmed, Doubted uint64
	// Extra counts the imported copies that are kept beyond the replicas.
	Extra uint64
}

func (s *Survival) add(other Survival) {
	s.Copies, s.Hosts, s.Zones = min(s.Copies, other.Copies), min(s.Hosts, other.Hosts), min(s.Zones, other.Zones)
	s.Unreadable, s.Short = s.Unreadable+other.Unreadable, s.Short+other.Short
	s.Unconfirmed, s.Doubted, s.Extra = s.Unconfirmed+other.Unconfirmed, s.Doubted+other.Doubted, s.Extra+other.Extra
}

// site numbers a live node's host and zone, from 1. It is zero for any other node.
type site struct{ Host, Zone int }

// sites returns the site of each node, by ID.
func (r *Rebalancer) sites(view *cluster.View) []site {
	sites := make([]site, 1)
	hosts, zones := map[string]int{}, map[string]int{}
	number := func(numbers map[string]int, name string) int {
		numbers[name] = cmp.Or(numbers[name], len(numbers)+1)
		return numbers[name]
	}
	for i := range view.Members {
		m := &view.Members[i]
		sites = append(sites, make([]site, int(m.ID)+1-len(sites))...)
		if r.Gossip.Load(m).Alive {
			sites[m.ID] = site{number(hosts, m.Node().HostName()), number(zones, m.Node().ZoneName())}
		}
	}
	return sites
}

// survivalOfNext is the least that a new object with so many replicas would have.
func survivalOfNext(sites []site, replicas int) Survival {
	nodes, hostSizes, zones, distinct := 0, map[int]int{}, map[int]bool{}, map[site]bool{}
	for _, s := range sites {
		if s != (site{}) {
			nodes, zones[s.Zone], distinct[s] = nodes+1, true, true
			hostSizes[s.Host]++
		}
	}
	next := Survival{Copies: min(nodes, replicas), Zones: min(len(zones), replicas)}
	// At worst, the copies are on the hosts with the most nodes.
	largestLast := slices.Sorted(maps.Values(hostSizes))
	for left := next.Copies; left > 0; next.Hosts++ {
		left -= largestLast[len(largestLast)-1-next.Hosts]
	}
	switch {
	case len(distinct) > len(hostSizes): // a host spans zones, so distinct zones promise nothing
	case len(zones) == 1:
		next.Hosts = min(len(hostSizes), replicas)
	default:
		next.Hosts = max(next.Hosts, next.Zones)
	}
	return next
}

// Survival reads the records, unless it has just done so. Where there are none,
// it speaks of the next external object that would be written.
func (r *Rebalancer) Survival(ctx context.Context, view *cluster.View) (Survival, error) {
	request := survivalRequest{MapVersion: view.Version, Sites: r.sites(view)}
	var mu sync.Mutex
	all := unharmed()
	err := r.Router.ToHomes(ctx, r.Router.All(), func(ctx context.Context, t router.Target) error {
		own := request
		own.Partitions = t.Partitions
		some, err := call[Survival](ctx, t.Survival, own)
		if err == nil {
			mu.Lock()
			defer mu.Unlock()
			all.add(some)
		}
		return err
	})
	if all == unharmed() {
		all = survivalOfNext(request.Sites, view.Replicas(false))
	}
	return all, err
}

func unharmed() Survival {
	return Survival{Copies: math.MaxInt32, Hosts: math.MaxInt32, Zones: math.MaxInt32}
}

type survivalRequest struct {
	Partitions []placement.Partition
	MapVersion uint64
	// Sites is by node ID.
	Sites []site
}

// survivalCache is the last answer for each partition.
type survivalCache struct {
	mu      sync.Mutex
	answers map[placement.Partition]cachedSurvival
}

type cachedSurvival struct {
	Survival
	asked    survivalRequest
	position record.Position
	until    time.Time
}

func (r *Rebalancer) survival(ctx context.Context, in survivalRequest) (Survival, error) {
	all := unharmed()
	summaries, err := r.Home.Summaries(ctx, in.Partitions)
	if err != nil {
		return all, err
	}
	cache := &r.survivals
	cache.mu.Lock()
	defer cache.mu.Unlock()
	for i, p := range in.Partitions {
		c, known := cache.answers[p]
		current := c.position == summaries[i].Position || time.Now().Before(c.until)
		if !known || !current || c.asked.MapVersion != in.MapVersion || !slices.Equal(c.asked.Sites, in.Sites) {
			snapshot, err := r.Home.Snapshot(ctx, p, "")
			if err != nil {
				return all, err
			}
			start := time.Now()
			c = cachedSurvival{Survival: weigh(snapshot, in), asked: in, position: summaries[i].Position}
			// A partition that takes under a millisecond is always read again.
			c.until = start.Add((time.Since(start) - time.Millisecond) * survivalRest * time.Duration(len(r.dispatcher.queues)))
			cache.answers[p] = c
		}
		all.add(c.Survival)
	}
	return all, nil
}

func weigh(s *directory.Snapshot, in survivalRequest) Survival {
	all := unharmed()
	var hosts, zones []int
	for _, r := range s.Records(isStored) {
		s.Resolve(r)
		var one Survival
		copies := 0
		hosts, zones = hosts[:0], zones[:0]
		for _, id := range r.Holders {
			joining := int(id) >= len(in.Sites) // it may be on any host
			if !joining && in.Sites[id] == (site{}) {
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
				hosts, zones = appendNew(hosts, in.Sites[id].Host), appendNew(zones, in.Sites[id].Zone)
			}
		}
		one.Copies, one.Hosts, one.Zones = copies-int(one.Unconfirmed), len(hosts), len(zones)
		one.Extra = uint64(max(0, min(len(r.Holders), r.Keep)-s.View.Replicas(false)))
		if copies == 0 {
			one.Unreadable = 1
		} else if copies < directory.CopiesWanted(s.View.Map, r) {
			one.Short = 1
		}
		all.add(one)
	}
	return all
}

func appendNew(numbers []int, n int) []int {
	if slices.Contains(numbers, n) {
		return numbers
	}
	return append(numbers, n)
}
