package rebalance

import (
	"context"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/placer/placer/cluster"
	"github.com/placer/placer/internal/directory"
	"github.com/placer/placer/internal/directory/router"
	"github.com/placer/placer/placement"
)

const (
	stepInterval = time.Second
	askTimeout   = 20 * time.Second
)

// coordinator keeps a current plan with the homes.
type coordinator struct {
	*Rebalancer
	wake     chan struct{}
	observed atomic.Pointer[Observation]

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
	settings     cluster.Settings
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
			c.observed.Store(nil)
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
		if err := c.replan(ctx, view, b); err != nil {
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
	missing := int64(replicasOfAll(view.Map, &total))
	for id, n := range total.Nodes {
		if counts(view.Map, placement.NodeID(id)) {
			missing -= int64(n.Stored.Objects + n.Incoming.Objects - n.Outgoing.Objects)
		}
	}
	c.shorter, c.missing = c.shorter || missing > max(0, c.missing), missing
	c.remember(view, b)
	return view, b, nil
}

func (c *coordinator) summaries(b *backlog) []directory.Summary {
	summaries := make([]directory.Summary, len(b.Partitions))
	for p := range summaries {
		summaries[p] = b.Partitions[placement.Partition(p)].Summary
	}
	return summaries
}

func (c *coordinator) replan(ctx context.Context, view *cluster.View, b *backlog) (err error) {
	ctx, cancel := context.WithTimeout(ctx, 30*time.Minute)
	defer cancel()
	old, p := c.current, &activePlan{id: rand.Uint64(), shape: shapeOf(view), settings: view.Settings, began: time.Now()}
	// Moves that began meanwhile would count in some partitions and not in others.
	if old == nil || len(old.Rounds) > 0 || b.Planned.tasks() > 0 {
		if err := c.hand(ctx, p); err != nil {
			return err
		}
	}
	c.shorter = false
	if p.summaries, _, err = c.Router.Summaries(ctx); err != nil {
		return err
	}
	p.survey = c.survey(view, p.summaries)
	if p.Plan, err = c.plan(ctx, view, p.survey); err != nil {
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
	c.Log.Debug("planned", "took", p.ended.Sub(p.began), "copies", p.Objects)
	return nil
}

// hand gives each home its rounds, in place of those that it had.
func (c *coordinator) hand(ctx context.Context, p *activePlan) error {
	return c.Router.ToHomes(ctx, c.Router.All(), func(ctx context.Context, t router.Target) error {
		request := assignRequest{p.id, p.shape, t.Partitions, map[placement.Partition]*placement.Round{}, goingOf(p.settings)}
		for _, round := range p.Rounds {
			if slices.Contains(t.Partitions, round.Partition) {
				request.Rounds[round.Partition] = &round
			}
		}
		_, err := call[none](ctx, t.Assign, request)
		return err
	})
}
