package rebalance

import (
	"context"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/placer/placer/cluster"
	"github.com/placer/placer/internal/directory"
	"github.com/placer/placer/internal/peer"
	"github.com/placer/placer/internal/record"
	"github.com/placer/placer/placement"
)

// survivalRest keeps a caller that asks all the time to 2% of a core, while records change.
const survivalRest = 50

// Survival is how well the worst-off stored objects are kept, on nodes that are alive.
type Survival struct {
	// Copies and Zones are the fewest that any object has.
	Copies, Zones int
	// Unreadable objects have no live copy, and Short ones fewer than replicas, but some.
	Unreadable, Short uint64
}

func (s *Survival) add(other Survival) {
	*s = Survival{min(s.Copies, other.Copies), min(s.Zones, other.Zones), s.Unreadable + other.Unreadable, s.Short + other.Short}
}

// Survival reads the records, unless it has just done so. Where there are none,
// it speaks of the next object that would be written.
func (r *Rebalancer) Survival(ctx context.Context, view *cluster.View) (Survival, error) {
	request := survivalRequest{Replicas: view.Settings.Replicas, Zones: make([]int, 1)}
	var zones []string
	nodes := 0
	for i := range view.Members {
		m, zone := &view.Members[i], 0
		if r.Gossip.Load(m).Alive {
			if nodes++; !slices.Contains(zones, m.Node().ZoneName()) {
				zones = append(zones, m.Node().ZoneName())
			}
			zone = 1 + slices.Index(zones, m.Node().ZoneName())
		}
		request.Zones = append(append(request.Zones, make([]int, int(m.ID)-len(request.Zones))...), zone)
	}
	var mu sync.Mutex
	all := unharmed()
	err := r.Router.ToHomes(ctx, r.Router.All(), func(ctx context.Context, t peer.Target) error {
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
		all = Survival{Copies: min(nodes, request.Replicas), Zones: min(len(zones), request.Replicas)}
	}
	return all, err
}

func unharmed() Survival { return Survival{Copies: math.MaxInt32, Zones: math.MaxInt32} }

type survivalRequest struct {
	Partitions []placement.Partition
	Replicas   int
	// Zones has a number for each live node's zone, and 0 for the other nodes, by ID.
	Zones []int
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
		if !known || !current || c.asked.Replicas != in.Replicas || !slices.Equal(c.asked.Zones, in.Zones) {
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
	var zones []int
	for _, r := range s.Records(isStored) {
		if len(r.Tasks) > 0 {
			s.Resolve(r) // a copy that was about to be dropped may be the last
		}
		copies := 0
		zones = zones[:0]
		for _, id := range r.Holders {
			zone := -int(id) // a node that has only just joined
			if int(id) < len(in.Zones) {
				zone = in.Zones[id]
			}
			if zone == 0 {
				continue
			}
			if copies++; !slices.Contains(zones, zone) {
				zones = append(zones, zone)
			}
		}
		one := Survival{Copies: copies, Zones: len(zones)}
		if copies == 0 {
			one.Unreadable = 1
		} else if copies < in.Replicas {
			one.Short = 1
		}
		all.add(one)
	}
	return all
}
