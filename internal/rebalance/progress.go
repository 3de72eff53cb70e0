package rebalance

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/placer/placer/cluster"
	"github.com/placer/placer/internal/directory/record"
	"github.com/placer/placer/internal/directory/router"
	"github.com/placer/placer/placement"
)

// answerWithin is how long a question about progress waits for the planner.
const answerWithin = 5 * time.Second

// Progress is what is left to do. GetProgressResponse in rebalance.proto explains the fields.
type Progress struct {
	Settled, Paused, Stuck, MoverConnected bool
	Copies                                 record.Count
	Drops, Failing                         uint64
	Failures                               []Failure
	Blockers                               []Blocker
	Notes                                  []string
	MapVersion                             uint64
}

// Progress asks the coordinator. "Settled" accounts for every change that was
// acknowledged before the call. The view has every node that the answer names.
func (r *Rebalancer) Progress(ctx context.Context) (p Progress, view *cluster.View, err error) {
	err = r.Router.ToHome(ctx, 0, func(ctx context.Context, t router.Target) (err error) {
		p, err = call[Progress](ctx, t.Progress, none{})
		return err
	})
	if err == nil {
		view, err = router.ViewSince(ctx, r.registry, p.MapVersion)
	}
	return p, view, err
}

// progress waits for a step that begins after the question. If planning takes
// longer than the caller has, the question stands for its next call.
func (c *coordinator) progress(ctx context.Context, _ none) (Progress, error) {
	// Without etcd there is no answer, and "still planning" would be a wrong one.
	view, err := c.registry.Refresh(ctx)
	if err != nil {
		return Progress{}, err
	}
	wait := answerWithin
	if deadline, bounded := ctx.Deadline(); bounded {
		wait = min(wait, time.Until(deadline)/2)
	}
	timeUp := time.After(wait)

	c.mu.Lock()
	defer c.mu.Unlock()
	since := time.Now()
	if c.unanswered && since.Sub(c.askedLast) < time.Second {
		since = c.askedSince
	}
	c.askedSince, c.unanswered = since, false
	for c.last.began.Before(since) {
		c.askedLast = time.Now()
		reported := c.reported
		c.mu.Unlock()
		select {
		case c.wake <- struct{}{}:
		default:
		}
		select {
		case <-reported:
			c.mu.Lock()
		case <-timeUp:
			c.mu.Lock()
			c.askedLast, c.unanswered = time.Now(), true
			return Progress{Paused: view.Settings.Paused, Notes: []string{"The planner is still at work."}}, nil
		}
	}
	return c.last.progress, c.last.err
}

func (c *coordinator) describe(ctx context.Context, view *cluster.View, b *backlog) Progress {
	plan, total := c.current, b.total()
	p := Progress{
		Paused: view.Settings.Paused, Failing: b.Failing, Failures: b.Failures, MapVersion: view.Version,
		Copies: b.Planned.Copies, Drops: b.Planned.Drops, Blockers: blockersOf(plan.Plan), Notes: slices.Clone(plan.Notes),
	}
	for i := range view.Members {
		c.describeNode(&p, &view.Members[i], total.Node(view.Members[i].ID), view)
	}
	p.Blockers = append(p.Blockers, c.absences.tooMany(view)...)
	left := p.Copies.Objects+p.Drops > 0
	p.MoverConnected = b.Attended || b.Listening && !b.Active

	if p.Paused && left {
		p.Stuck = true
		return p
	}
	// The plan's last moves may have made room for more, which only the next plan shows.
	if b.Active || c.isVoid(view, b) || len(plan.Rounds) > 0 && b.Planned.tasks() == 0 {
		return p
	}
	if reasons := c.absences.worthWaitingFor(ctx, view, left || len(p.Blockers) > 0); len(reasons) > 0 {
		p.Notes = append(p.Notes, reasons...)
		return p
	}
	p.Settled, p.Stuck = !left, left
	return p
}

func (c *coordinator) describeNode(p *Progress, m *cluster.Member, n record.NodeTally, view *cluster.View) {
	note := func(format string, args ...any) { p.Notes = append(p.Notes, fmt.Sprintf(format, args...)) }
	switch {
	case m.State == placement.Removed:
		return
	case m.Down:
		if n.Drops.Objects > 0 {
			note("Node %q is down, and keeps %d dropped copies until it is back or removed.", m.Name, n.Drops.Objects)
		}
		p.Copies.Add(n.Incoming) // about to be called off, and planned again
		return
	case m.State == placement.Draining && n.Pending.Objects > 0:
		note("Node %q has %d pending objects, which move once they are committed.", m.Name, n.Pending.Objects)
	}
	p.Copies.Add(n.Incoming)
	p.Copies.Add(n.Confirms)
	p.Drops += n.Drops.Objects

	tasks, uneven := n.Incoming.Objects+n.Drops.Objects+n.Confirms.Objects, c.current.ImbalanceAfter > 1+view.Settings.Tolerance
	named := slices.ContainsFunc(p.Blockers, func(b Blocker) bool { return b.Kind == string(placement.Unreachable) && b.Node == m.ID })
	if !c.Gossip.Load(m).Alive && !named && (tasks > 0 || uneven) {
		p.Blockers = append(p.Blockers, Blocker{
			Kind: string(placement.Unreachable), Node: m.ID, Objects: tasks, Bytes: n.Incoming.Bytes + n.Drops.Bytes,
			Advice: fmt.Sprintf("Node %q does not answer, and moves wait for it: bring it back, wait for down-after (%s), or remove it with --lost.",
				m.Name, view.Settings.DownAfter),
		})
	}
}
