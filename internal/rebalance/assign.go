package rebalance

import (
	"context"
	"time"

	"github.com/placer/placer/cluster"
	"github.com/placer/placer/internal/directory/record"
	"github.com/placer/placer/placement"
)

// Movers get repairs first, then drains, then the rest.
const urgencies = 3

func urgencyOf(reason placement.Reason) int {
	switch reason {
	case placement.ReasonRepair:
		return 0
	case placement.ReasonDrain:
		return 1
	default:
		return 2
	}
}

// movesInWaiting bounds the moves that all homes keep before a mover comes for
// them. Beyond that only their sums are kept, and the round is run again when
// its turn comes.
const movesInWaiting = 1 << 17

// assignment is one partition's part of a plan.
type assignment struct {
	plan  uint64
	shape shape
	round *placement.Round
	// going is as it was when the plan was made.
	going going
}

// going has the settings that set a plan going. One that lay waiting for a
// resume or for the first mover is out of date, and none of its moves may begin.
type going struct {
	Paused, HadMover bool
	TrimmedAt        uint64
}

func goingOf(s cluster.Settings) going { return going{s.Paused, s.HadMover, s.TrimmedAt} }

type plannedMove struct {
	object
	generation record.Position
	size       uint64
	from, to   placement.NodeID
}

// node is where the move's first task is.
func (p plannedMove) node() placement.NodeID {
	if p.to == 0 {
		return p.from
	}
	return p.to
}

// work is a number of copies to make and to drop.
type work struct {
	Copies record.Count
	Drops  uint64
}

func (w work) tasks() uint64 { return w.Copies.Objects + w.Drops }

func (w *work) add(other work) {
	w.Copies.Add(other.Copies)
	w.Drops += other.Drops
}

type plannedMoves struct {
	work
	// moves is nil until the round is run for a mover.
	moves []plannedMove
}

func (p *plannedMoves) push(m plannedMove) {
	if m.to == 0 {
		p.Drops++
	} else {
		p.Copies.Add(record.Count{Objects: 1, Bytes: m.size})
	}
}

func (p *plannedMoves) pop() (m plannedMove) {
	if m, p.moves = p.moves[0], p.moves[1:]; len(p.moves) == 0 {
		p.moves = nil
	}
	if m.to == 0 {
		p.Drops--
	} else {
		p.Copies.Objects, p.Copies.Bytes = p.Copies.Objects-1, p.Copies.Bytes-m.size
	}
	return m
}

func (q *queue) setAssignment(a assignment) {
	q.assignment, q.used = a, time.Now()
	for _, l := range q.lanes {
		l.planned = [urgencies]plannedMoves{}
	}
}

type assignRequest struct {
	Plan       uint64
	Shape      shape
	Partitions []placement.Partition
	// Rounds has those of the partitions that have moves.
	Rounds map[placement.Partition]*placement.Round
	Going  going
}

func (d *dispatcher) assign(ctx context.Context, in assignRequest) (none, error) {
	if err := d.checkPartitions(in.Partitions...); err != nil {
		return none{}, err
	}
	for _, p := range in.Partitions {
		d.mu.Lock()
		d.queues[p].setAssignment(assignment{in.Plan, in.Shape, in.Rounds[p], in.Going})
		d.mu.Unlock()
		if err := d.expand(ctx, p, false); err != nil {
			return none{}, err
		}
	}
	return none{}, nil
}

// expand runs a partition's round, and fills its lanes with the moves.
func (d *dispatcher) expand(ctx context.Context, p placement.Partition, keepAll bool) error {
	q := d.queues[p]
	q.scanning.Lock()
	defer q.scanning.Unlock()
	d.mu.Lock()
	a, room := q.assignment, d.inWaiting/len(d.queues)
	d.mu.Unlock()
	if a.round == nil {
		return nil
	}
	snapshot, managed, err := d.snapshot(ctx, p)
	if err != nil {
		return err
	}

	lanes := map[laneID]*[urgencies]plannedMoves{}
	runRound(snapshot.View.Topology, *a.round, snapshot, func(namespace placement.Namespace, r *record.Record, m placement.Move) {
		move := plannedMove{generation: r.Generation, size: r.Size, from: m.From, to: m.To}
		id := laneID{move.node(), managed[namespace]}
		if lanes[id] == nil {
			lanes[id] = new([urgencies]plannedMoves)
		}
		planned := &lanes[id][urgencyOf(m.Reason)]
		planned.push(move)
		if room--; keepAll || room >= 0 {
			move.object = ownObject(namespace, r.Key)
			planned.moves = append(planned.moves, move)
		}
	})
	kept := keepAll || room >= 0

	d.mu.Lock()
	defer d.mu.Unlock()
	switch {
	case q.assignment != a:
		return nil
	case a.shape != shapeOf(snapshot.View):
		q.setAssignment(assignment{}) // the coordinator will notice, and plan again
		return nil
	case kept:
		a.round = nil
	}
	q.setAssignment(a)
	for id, planned := range lanes {
		for i := range planned {
			if !kept {
				planned[i].moves = nil
			}
		}
		q.lane(id).planned = *planned
	}
	return nil
}
