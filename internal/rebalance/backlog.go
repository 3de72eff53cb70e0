package rebalance

import (
	"context"
	"sync"
	"time"

	"github.com/placer/placer/cluster"
	"github.com/placer/placer/internal/directory"
	"github.com/placer/placer/internal/directory/record"
	"github.com/placer/placer/internal/directory/router"
	"github.com/placer/placer/placement"
)

const (
	// moverMemory is how long a mover counts as connected after it last asked.
	moverMemory   = 4 * time.Second
	failuresShown = 20
)

// Failure is a task that awaits another try.
type Failure struct {
	Task
	Attempts int
	Cause    string
}

// backlog is what is left to do in some partitions, or in all.
type backlog struct {
	Partitions map[placement.Partition]partitionState
	// Planned is not in the log yet.
	Planned work
	// Active says that some work is in hand or could be, and Attended that a mover is there for some of that.
	Active, Attended bool
	// Listening says that a user's mover is there, with work or without, or placer's own for work that is stuck.
	Listening bool
	Failing   uint64
	Failures  []Failure
}

type partitionState struct {
	directory.Summary
	Plan uint64
	// Planned says that some of that plan's moves have yet to begin.
	Planned bool
}

func (b *backlog) add(other backlog) {
	for p, state := range other.Partitions {
		b.Partitions[p] = state
	}
	b.Planned.add(other.Planned)
	b.Active, b.Attended, b.Listening = b.Active || other.Active, b.Attended || other.Attended, b.Listening || other.Listening
	b.Failing += other.Failing
	b.Failures = append(b.Failures, other.Failures[:min(len(other.Failures), failuresShown-len(b.Failures))]...)
}

func (b *backlog) total() (total record.Tally) {
	for _, state := range b.Partitions {
		total.Add(state.Tally)
	}
	return total
}

// gatherBacklog asks every home.
func (r *Rebalancer) gatherBacklog(ctx context.Context) (*backlog, error) {
	all := &backlog{Partitions: map[placement.Partition]partitionState{}}
	var mu sync.Mutex
	return all, r.Router.ToHomes(ctx, r.Router.All(), func(ctx context.Context, t router.Target) error {
		some, err := call[backlog](ctx, t.Backlog, t.Partitions)
		mu.Lock()
		defer mu.Unlock()
		all.add(some)
		return err
	})
}

func (d *dispatcher) backlog(ctx context.Context, partitions []placement.Partition) (backlog, error) {
	b := backlog{Partitions: map[placement.Partition]partitionState{}}
	if err := d.checkPartitions(partitions...); err != nil {
		return b, err
	}
	summaries, err := d.look(ctx, partitions)
	if err != nil {
		return b, err
	}
	view, now := d.registry.View(), time.Now()
	d.mu.Lock()
	defer d.mu.Unlock()
	for filter := range d.asked {
		b.Listening = b.Listening || !filter.Managed
	}
	for i, p := range partitions {
		q, before := d.queues[p], b.Planned
		for id, l := range q.lanes {
			d.addLane(&b, p, id, l, view, now)
		}
		b.Partitions[p] = partitionState{summaries[i], q.plan, b.Planned != before}
		b.Active = b.Active || d.hasUntracked(q, summaries[i].Tally, view)
	}
	return b, nil
}

func (d *dispatcher) addLane(b *backlog, p placement.Partition, id laneID, l *lane, view *cluster.View, now time.Time) {
	var planned work
	for _, some := range l.planned {
		planned.add(some.work)
	}
	b.Planned.add(planned)
	served := false
	for filter := range d.asked {
		served = served || filter.accepts(id)
	}
	b.Listening = b.Listening || served && planned.tasks()+uint64(len(l.entries)) > 0
	if !d.alive(view, id.node) {
		return
	}
	active := planned.tasks() > 0 && len(l.entries) < d.laneLimit()
	for o, e := range l.entries {
		inHand := e.lease.live(now)
		active, b.Attended = active || inHand || e.attempts < stuckAttempts && !e.parked.holds(now, view), b.Attended || inHand
		if e.attempts == 0 {
			continue
		}
		if b.Failing++; len(b.Failures) < failuresShown {
			b.Failures = append(b.Failures, Failure{e.describe(p, id, o), e.attempts, e.cause})
		}
	}
	b.Active, b.Attended = b.Active || active, b.Attended || active && served
}

// hasUntracked reports whether the next scan will find tasks that could be done.
func (d *dispatcher) hasUntracked(q *queue, tally record.Tally, view *cluster.View) bool {
	for id, n := range tally.Nodes {
		tracked := 0
		for _, managed := range [...]bool{false, true} {
			if l := q.lanes[laneID{placement.NodeID(id), managed}]; l != nil {
				tracked += len(l.entries)
			}
		}
		if n.Incoming.Objects+n.Drops.Objects+n.Confirms.Objects > uint64(tracked) && tracked < d.laneLimit() && d.alive(view, placement.NodeID(id)) {
			return true
		}
	}
	return false
}
