package rebalance

import (
	"context"
	"maps"
	"time"

	"github.com/placer/placer/internal/directory"
	"github.com/placer/placer/internal/record"
	"github.com/placer/placer/placement"
)

// scanRest keeps the scans of all partitions together to a quarter of a core.
const scanRest = 4

// scanMark tells whether another scan could find anything new.
type scanMark struct {
	position   record.Position
	mapVersion uint64
	tracked    int
}

func (q *queue) tracked() (n int) {
	for _, l := range q.lanes {
		n += len(l.entries)
	}
	return n
}

// look brings the queues in line with their logs, and returns the logs' sums.
func (d *dispatcher) look(ctx context.Context, partitions []placement.Partition) ([]directory.Summary, error) {
	summaries, err := d.Home.Summaries(ctx, partitions)
	if err != nil {
		return nil, err
	}
	for i, p := range partitions {
		if err := d.scanIfChanged(ctx, p, summaries[i]); err != nil {
			return nil, err
		}
	}
	return summaries, nil
}

func (d *dispatcher) scanIfChanged(ctx context.Context, p placement.Partition, s directory.Summary) error {
	q := d.queues[p]
	q.scanning.Lock()
	defer q.scanning.Unlock()

	copies, drops := s.Tally.Tasks()
	start := time.Now()
	d.mu.Lock()
	mark := scanMark{s.Position, d.registry.View().Version, q.tracked()}
	q.used, q.looked = start, start
	skip := copies.Objects+drops.Objects == 0 && mark.tracked == 0 || mark == q.scanned || start.Before(q.rescan)
	d.mu.Unlock()
	if skip {
		return nil
	}

	snapshot, err := d.Home.Snapshot(ctx, p, "")
	if err != nil {
		return err
	}
	managed, err := d.managedNamespaces(ctx, snapshot)
	if err != nil {
		return err
	}
	reading := time.Now()
	found, outdated := d.findTasks(snapshot, managed, q)

	d.mu.Lock()
	now := time.Now()
	for _, f := range found {
		if l := q.lane(f.lane); l.entries[f.object] == nil || l.entries[f.object].seen.Before(start) {
			l.track(f.object, f.task, snapshot.View.Settings, now)
		}
	}
	for _, l := range q.lanes {
		maps.DeleteFunc(l.entries, func(_ object, e *entry) bool { return e.seen.Before(start) && !e.lease.live(now) })
	}
	mark.tracked = q.tracked()
	q.scanned, q.rescan = mark, now.Add(now.Sub(reading)*scanRest*time.Duration(len(d.queues)))
	d.mu.Unlock()

	return d.edit(ctx, len(outdated), func(i int) object { return outdated[i].object },
		func(m moment, i int, r *record.Record) bool { return m.review(r, outdated[i].lane.node) })
}

type foundTask struct {
	lane   laneID
	object object
	task   record.Task
}

// findTasks returns the logged tasks that are tracked or have room to be, and
// those that need a review. No mover is needed for that: their node's may be dead.
func (d *dispatcher) findTasks(s *directory.Snapshot, managed map[placement.Namespace]bool, q *queue) (found, outdated []foundTask) {
	known, room := map[foundTask]bool{}, map[laneID]int{}
	d.mu.Lock()
	for id, l := range q.lanes {
		room[id] = -len(l.entries)
		for o := range l.entries {
			known[foundTask{lane: id, object: o}] = true
		}
	}
	d.mu.Unlock()

	for namespace, r := range s.Records(func(_ record.State, hasTasks bool) bool { return hasTasks }) {
		r.Resolve(s.View.Topology)
		for _, t := range r.Tasks {
			f := foundTask{lane: laneID{t.Node, managed[namespace]}, object: object{namespace, r.Key}}
			if t.Op == record.Copy && (len(r.Holders) == 0 || !takes(s.View.Map, t.Node)) {
				outdated = append(outdated, f)
			}
			if !known[f] {
				if room[f.lane]+d.laneLimit() <= 0 {
					continue
				}
				room[f.lane]--
			}
			f.task = t
			found = append(found, f)
		}
	}
	return found, outdated
}

// managedNamespaces says which of a snapshot's namespaces placer's own movers serve.
func (d *dispatcher) managedNamespaces(ctx context.Context, s *directory.Snapshot) (managed map[placement.Namespace]bool, err error) {
	if d.Managed == nil {
		return nil, nil
	}
	managed = map[placement.Namespace]bool{}
	for _, table := range s.Tables {
		if managed[table.Namespace], err = d.Managed(ctx, table.Namespace); err != nil {
			return nil, err
		}
	}
	return managed, nil
}
