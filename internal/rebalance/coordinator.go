package rebalance

import (
	"context"
	"math"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/placer/placer/cluster"
	"github.com/placer/placer/internal/directory"
	"github.com/placer/placer/internal/peer"
	"github.com/placer/placer/placement"
)

const (
	stepInterval = time.Second
	askTimeout   = 20 * time.Second
	// Planning reads every record, so the coordinator rests for some multiple of
	// the time that it took: a small one if there is a sign of work.
	busyRest  = 5
	quietRest = 100
)

// coordinator keeps a current plan with the homes.
type coordinator struct {
	*Rebalancer
	wake chan struct{}

	// These belong to the goroutine in run.
	current *activePlan
	missing int64 // copies, at the last step
	shorter bool  // copies have gone missing since the plan

	mu sync.Mutex
	// askedSince is when the standing question about progress came, and askedLast
	// when somebody last waited for it. unanswered says that they gave up.
	askedSince, askedLast time.Time
	unanswered            bool
	last                  report
	reported              chan struct{}
}

type activePlan struct {
	placement.Plan
	id           uint64
	shape        shape
	survey       placement.Survey
	summaries    []directory.Summary
	began, ended time.Time
}

// report is the outcome of one step.
type report struct {
	began    time.Time
	progress Progress
	err      error
}

func (c *coordinator) run(ctx context.Context) {
	for {
		select {
		case <-time.After(stepInterval):
		case <-c.registry.Changed():
		case <-c.wake:
		case <-ctx.Done():
			return
		}
		c.mu.Lock()
		r := report{began: time.Now()}
		asked := c.last.began.Before(c.askedSince)
		c.mu.Unlock()
		if !asked && !c.coordinating() {
			c.current = nil
			continue
		}
		if r.progress, r.err = c.step(ctx, asked); r.err != nil && ctx.Err() == nil {
			c.Log.Debug("cannot plan just now", "error", r.err) // its cause has been logged by whoever met it
		}
		c.mu.Lock()
		c.last = r
		close(c.reported)
		c.reported = make(chan struct{})
		c.mu.Unlock()
	}
}

// step plans if that is due. If somebody has asked, it says how things stand.
func (c *coordinator) step(ctx context.Context, asked bool) (Progress, error) {
	view, b, err := c.observe(ctx)
	if err != nil {
		return Progress{}, err
	}
	if c.planIsDue(view, b, asked) {
		if err := c.replan(ctx, view); err != nil {
			c.current = nil
			return Progress{}, err
		}
		if view, b, err = c.observe(ctx); err != nil {
			return Progress{}, err
		}
	}
	if !asked {
		return Progress{}, nil
	}
	return c.describe(ctx, view, b), nil
}

func (c *coordinator) observe(ctx context.Context) (*cluster.View, *backlog, error) {
	ctx, cancel := context.WithTimeout(ctx, askTimeout)
	defer cancel()
	b, err := c.gatherBacklog(ctx)
	if err != nil {
		return nil, nil, err
	}
	view, err := c.registry.Refresh(ctx)
	if err != nil {
		return nil, nil, err
	}
	total := b.total()
	missing := int64(view.Settings.Replicas) * int64(total.Stored.Objects)
	for id, n := range total.Nodes {
		if counts(view.Map, placement.NodeID(id)) {
			missing -= int64(n.Stored.Objects + n.Incoming.Objects - n.Outgoing.Objects)
		}
	}
	c.shorter, c.missing = c.shorter || missing > max(0, c.missing), missing
	return view, b, nil
}

func (c *coordinator) summaries(b *backlog) []directory.Summary {
	summaries := make([]directory.Summary, len(b.Partitions))
	for p := range summaries {
		summaries[p] = b.Partitions[placement.Partition(p)].Summary
	}
	return summaries
}

// isVoid reports whether the plan was for other nodes, or a home has lost its part.
func (c *coordinator) isVoid(view *cluster.View, b *backlog) bool {
	p := c.current
	if p == nil || p.shape != shapeOf(view.Topology.Map()) || p.survey.Tolerance != view.Settings.Tolerance {
		return true
	}
	return slices.ContainsFunc(p.survey.Nodes, func(n placement.NodeSurvey) bool { return n.Alive != c.dispatcher.alive(view, n.ID) }) ||
		slices.ContainsFunc(p.Rounds, func(r placement.Round) bool { return b.Partitions[r.Partition].Plan != p.id })
}

func (c *coordinator) planIsDue(view *cluster.View, b *backlog, asked bool) bool {
	if c.isVoid(view, b) {
		return true
	}
	p, summaries := c.current, c.summaries(b)
	spent := len(p.Rounds) > 0 && b.Planned.tasks() == 0
	written := !slices.EqualFunc(p.summaries, summaries, func(a, b directory.Summary) bool { return a.Position == b.Position })
	drifted := drift(p.survey, c.survey(view, summaries)) > view.Settings.Tolerance
	// A plan that is being carried out is left alone: a new one would have to pay for half-done chains again.
	underWay := b.Planned.tasks() > 0 && b.Active && b.Attended
	if !spent && !drifted && (!written || underWay && !c.shorter) {
		return false
	}
	took := p.ended.Sub(p.began)
	rest := max(stepInterval, quietRest*took)
	switch {
	case asked && !b.Active:
		rest = 0 // the answer would be "settled" or "stuck", which must not be out of date
	case asked || spent || drifted || c.shorter:
		rest = busyRest * took
	}
	return time.Since(p.ended) >= rest
}

// drift is how much has been written, deleted or filled by others between two
// surveys of the same nodes, as a share of the first. Moves cause none.
func drift(before, now placement.Survey) float64 {
	var change, all float64
	for p, bytes := range before.Partitions {
		change, all = change+math.Abs(float64(now.Partitions[p])-float64(bytes)), all+float64(bytes)
	}
	for i, n := range before.Nodes {
		change, all = change+math.Abs(float64(now.Nodes[i].Fixed)-float64(n.Fixed)), all+float64(n.Fixed)
	}
	return change / max(all, 1)
}

func (c *coordinator) replan(ctx context.Context, view *cluster.View) (err error) {
	ctx, cancel := context.WithTimeout(ctx, 30*time.Minute)
	defer cancel()
	old, p := c.current, &activePlan{id: rand.Uint64(), shape: shapeOf(view.Topology.Map()), began: time.Now()}
	// Moves that began meanwhile would count in some partitions and not in others.
	if old == nil || len(old.Rounds) > 0 {
		if err := c.hand(ctx, p); err != nil {
			return err
		}
	}
	c.shorter = false
	if p.summaries, _, err = c.Router.Summaries(ctx); err != nil {
		return err
	}
	p.survey = c.survey(view, p.summaries)
	if p.Plan, err = c.plan(ctx, view.Topology, p.survey); err != nil {
		return err
	}
	if len(p.Rounds) > 0 {
		if err := c.hand(ctx, p); err != nil {
			return err
		}
		if old == nil || old.shape != p.shape {
			c.Log.Info("rebalancing", "copies", p.Objects, "bytes", p.Bytes, "surplus", p.Drops)
		}
	}
	p.ended, c.current = time.Now(), p
	return nil
}

// hand gives each home its rounds, in place of those that it had.
func (c *coordinator) hand(ctx context.Context, p *activePlan) error {
	return c.Router.ToHomes(ctx, c.Router.All(), func(ctx context.Context, t peer.Target) error {
		request := assignRequest{p.id, p.shape, t.Partitions, map[placement.Partition]*placement.Round{}}
		for _, round := range p.Rounds {
			if slices.Contains(t.Partitions, round.Partition) {
				request.Rounds[round.Partition] = &round
			}
		}
		_, err := call[none](ctx, t.Assign, request)
		return err
	})
}
