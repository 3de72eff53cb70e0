package rebalance

import (
	"context"
	"slices"
	"time"

	"github.com/placer/placer/cluster"
	"github.com/placer/placer/internal/record"
	"github.com/placer/placer/placement"
)

const (
	// leaseTime passes only if the node that feeds the mover has died: it renews leases.
	leaseTime = 10 * time.Second
	// lookInterval spares etcd a read for every idle mover's every question.
	lookInterval = 250 * time.Millisecond
)

type leaseRequest struct {
	Partitions []placement.Partition
	// Batch is random, and names the lease.
	Batch  uint64
	Filter Filter
	Tasks  int
	Bytes  uint64
}

type leaseResponse struct {
	Tasks []Task
	// More says that asking again at once may bring tasks, though this did not.
	More       bool
	MapVersion uint64
}

// budget is a token bucket for the move rate. It may go into debt, so that no
// object is too large for it.
type budget struct {
	bytes  float64
	filled time.Time
}

func (b *budget) refill(rate float64, now time.Time) {
	b.bytes, b.filled = min(b.bytes+rate*now.Sub(b.filled).Seconds(), rate), now
}

// pick is a task that is about to be checked against its record.
type pick struct {
	object
	partition placement.Partition
	lane      laneID
	attempts  int
	// move is set unless the task is in the log already.
	move *plannedMove

	// The record's verdict: its task on the node, if any, and how to go on with it.
	task   *record.Task
	issued bool
	from   placement.NodeID
	cause  string
}

func (d *dispatcher) lease(ctx context.Context, in leaseRequest) (out leaseResponse, err error) {
	if err := d.checkPartitions(in.Partitions...); err != nil {
		return out, err
	}
	now := time.Now()
	d.mu.Lock()
	d.asked[in.Filter] = now
	stale := slices.DeleteFunc(slices.Clone(in.Partitions), func(p placement.Partition) bool { return now.Sub(d.queues[p].looked) < lookInterval })
	d.mu.Unlock()
	if _, err := d.look(ctx, stale); err != nil {
		return out, err
	}

	picker := d.pick(in)
	if len(picker.picks) == 0 && picker.unexpanded != nil {
		return leaseResponse{More: true}, d.expand(ctx, *picker.unexpanded, true)
	}
	picks := picker.picks
	err = d.edit(ctx, len(picks), func(i int) object { return picks[i].object },
		func(m moment, i int, r *record.Record) bool { return picks[i].check(m, r) })
	if err != nil {
		d.mu.Lock()
		defer d.mu.Unlock()
		picker.lease.until = now // what was logged is found by a scan, and the rest by the next plan
		return out, err
	}
	return leaseResponse{Tasks: d.grant(picks, picker.lease), More: len(picks) > 0, MapVersion: d.registry.View().Version}, nil
}

// check logs the pick's intent, or that it was issued, before any mover sees it.
func (p *pick) check(m moment, r *record.Record) (changed bool) {
	p.task, p.issued, p.from, p.cause = nil, false, 0, ""
	if p.move != nil && !m.Settings.Paused {
		changed = m.begin(r, *p.move)
	}
	changed = m.review(r, p.lane.node) || changed
	t := r.TaskOn(p.lane.node)
	if t == nil {
		return changed
	}
	// A surplus copy has yet to wait out the drop delay.
	if !m.Settings.Paused && (p.move == nil || t.Op == record.Copy) {
		was := t.Issued
		p.from, p.cause = m.issue(r, t, p.attempts)
		p.issued, changed = p.cause == "", changed || t.Issued != was
	}
	p.task = new(*t)
	return changed
}

func (d *dispatcher) grant(picks []pick, l *lease) (tasks []Task) {
	settings, now := d.registry.View().Settings, time.Now()
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, p := range picks {
		lane := d.queues[p.partition].lane(p.lane)
		if p.task == nil {
			delete(lane.entries, p.object)
			continue
		}
		e := lane.track(p.object, *p.task, settings, now)
		if e.lease = nil; p.cause != "" {
			e.fail(p.cause, now)
		}
		if p.issued {
			e.lease, e.from = l, p.from
			tasks = append(tasks, e.describe(p.partition, p.lane, p.object))
		}
	}
	return tasks
}

func (e *entry) describe(p placement.Partition, id laneID, o object) Task {
	return Task{
		Op: e.task.Op, Namespace: o.namespace, Key: o.key.String(), Size: e.task.Size, Position: e.task.Position,
		Node: id.node, From: e.from, Partition: p, Managed: id.managed,
	}
}

// picker fills one batch from the queues. The dispatcher's lock is held.
type picker struct {
	*dispatcher
	request leaseRequest
	view    *cluster.View
	now     time.Time
	lease   *lease

	picks []pick
	bytes uint64
	// unexpanded is a partition whose moves come next, once its round is run.
	unexpanded *placement.Partition
}

func (d *dispatcher) pick(in leaseRequest) *picker {
	d.mu.Lock()
	defer d.mu.Unlock()
	p := &picker{dispatcher: d, request: in, view: d.registry.View(), now: time.Now(), lease: d.leases[in.Batch]}
	if !p.lease.live(p.now) {
		p.lease = new(lease)
	}
	if p.view.Settings.Paused {
		return p
	}
	d.budget.refill(float64(p.view.Settings.MoveRate)*float64(len(in.Partitions))/float64(len(d.queues)), p.now)
	p.eachLane(p.takeLogged)
	for urgency := range urgencies {
		p.eachLane(func(partition placement.Partition, id laneID, l *lane) {
			p.takePlanned(partition, id, l, &l.planned[urgency])
		})
	}
	if len(p.picks) > 0 {
		p.lease.until, d.leases[in.Batch] = p.now.Add(leaseTime), p.lease
	}
	return p
}

func (p *picker) eachLane(take func(placement.Partition, laneID, *lane)) {
	for _, partition := range p.request.Partitions {
		for id, l := range p.queues[partition].lanes {
			if p.unexpanded == nil && len(p.picks) < p.request.Tasks && p.request.Filter.accepts(id) && p.alive(p.view, id.node) {
				take(partition, id, l)
			}
		}
	}
}

// afford reports whether the batch has room for one more task, and charges for a copy.
func (p *picker) afford(isCopy bool, size uint64) bool {
	limited := p.view.Settings.MoveRate != 0
	if len(p.picks) >= p.request.Tasks || isCopy && (p.bytes >= p.request.Bytes || limited && p.budget.bytes <= 0) {
		return false
	}
	if isCopy {
		if p.bytes += size; limited {
			p.budget.bytes -= float64(size)
		}
	}
	return true
}

func (p *picker) takeLogged(partition placement.Partition, id laneID, l *lane) {
	for o, e := range l.entries {
		if e.lease != p.lease && !e.lease.live(p.now) && !p.now.Before(e.notBefore) && p.afford(e.task.Op == record.Copy, e.task.Size) {
			e.lease = p.lease
			p.picks = append(p.picks, pick{object: o, partition: partition, lane: id, attempts: e.attempts})
		}
	}
}

func (p *picker) takePlanned(partition placement.Partition, id laneID, l *lane, planned *plannedMoves) {
	if planned.tasks() == 0 || len(l.entries) >= p.laneLimit() {
		return
	}
	if planned.moves == nil {
		p.unexpanded = &partition
	}
	for len(planned.moves) > 0 && len(l.entries) < p.laneLimit() && p.afford(planned.moves[0].to != 0, planned.moves[0].size) {
		move := planned.pop()
		if l.entries[move.object] == nil {
			l.entries[move.object] = &entry{lease: p.lease, seen: p.now}
			p.picks = append(p.picks, pick{object: move.object, partition: partition, lane: id, move: &move})
		}
	}
}
