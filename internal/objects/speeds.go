package objects

import (
	"cmp"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/placer/placer/cluster"
	"github.com/placer/placer/placement"
)

const (
	// A read is late after patienceFactor times its holder's usual latency, within these bounds.
	patienceFactor   = 3
	shortestPatience = 100 * time.Millisecond
	longestPatience  = time.Second

	// newReadWeight is the latest read's part in a holder's latency.
	newReadWeight = 0.25
	// latencyMemory is how fast a latency fades, so that a holder that was slow is tried again.
	latencyMemory = 5 * time.Second
)

// speeds has how quickly each holder has lately answered this node's reads. The zero value is ready.
type speeds struct {
	mu     sync.Mutex
	byNode map[placement.NodeID]speed
}

type speed struct {
	// latency is a moving average, as of measured.
	latency  time.Duration
	measured time.Time
	inFlight int
}

func (s speed) latencyAt(now time.Time) time.Duration {
	return time.Duration(float64(s.latency) * math.Exp(-float64(now.Sub(s.measured))/float64(latencyMemory)))
}

func (s *speeds) change(id placement.NodeID, change func(*speed)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.byNode == nil {
		s.byNode = map[placement.NodeID]speed{}
	}
	now := s.byNode[id]
	change(&now)
	s.byNode[id] = now
}

// begin counts a read as in flight, until the function that it returns is called.
func (s *speeds) begin(id placement.NodeID) (end func(failed bool)) {
	began := time.Now()
	s.change(id, func(s *speed) { s.inFlight++ })
	return func(failed bool) {
		now := time.Now()
		took := now.Sub(began)
		if failed {
			took = max(took, shortestPatience) // or a holder that refuses at once would look the quickest
		}
		s.change(id, func(s *speed) {
			usual := s.latencyAt(now)
			*s = speed{usual + time.Duration(newReadWeight*float64(took-usual)), now, s.inFlight - 1}
		})
	}
}

func (s *speeds) of(id placement.NodeID) speed {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.byNode[id]
}

// wait estimates how long one more read would take. A holder that hangs gives no new latency, but its reads pile up.
func (s *speeds) wait(id placement.NodeID, now time.Time) time.Duration {
	speed := s.of(id)
	return (speed.latencyAt(now) + time.Microsecond) * time.Duration(speed.inFlight+1)
}

// patience is how long to wait for a holder before asking the next one too.
func (s *speeds) patience(id placement.NodeID) time.Duration {
	return min(max(patienceFactor*s.of(id).latencyAt(time.Now()), shortestPatience), longestPatience)
}

// sortHolders puts the healthiest first. Among equals, this node comes first, and then the quickest.
func (s *Service) sortHolders(view *cluster.View, holders []placement.NodeID) {
	type rank struct {
		ailment cluster.Ailment
		wait    time.Duration
	}
	c, now := s.joined.Load(), time.Now()
	rankOf := func(id placement.NodeID) (r rank) {
		m := view.Member(id)
		if c != nil {
			r.ailment = c.Gossip.Health(m).Ailment
		}
		if !s.isSelf(m) {
			r.wait = s.speeds.wait(id, now)
		}
		return r
	}
	slices.SortStableFunc(holders, func(a, b placement.NodeID) int {
		x, y := rankOf(a), rankOf(b)
		return cmp.Or(cmp.Compare(x.ailment, y.ailment), cmp.Compare(x.wait, y.wait))
	})
}
