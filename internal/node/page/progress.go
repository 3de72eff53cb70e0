package page

import (
	"context"
	"net/http"
	"strings"
	"time"

	"github.com/dustin/go-humanize"

	placerv1 "github.com/placer/placer/proto/placer/v1"
)

const (
	// Asking for progress can make the coordinator read every record. So all viewers
	// share an answer for leastRest, or for restFactor times as long as it took. A plan
	// that is being carried out is not made again, so then leastRest is enough.
	leastRest  = 4 * time.Second
	restFactor = 20
	// A blank answer that took stillPlanning has run out of time, and is asked for again at once.
	stillPlanning = 4 * time.Second
	// After unwatched, the work may be another rebalance's, so the bar starts again.
	unwatched = 5 * time.Minute
	// failuresShown is enough to see the cause.
	failuresShown = 3
)

// progress is one answer of GetProgress, and how it compares with earlier ones.
type progress struct {
	Answer *placerv1.GetProgressResponse
	Err    error
	at     time.Time
	// Peak is the most bytes that this node has seen left since the cluster was last at rest.
	Peak   uint64
	peakAt time.Time
}

type progressCache struct {
	turn  chan struct{} // guards the rest
	last  progress
	until time.Time
}

func (p *page) serveProgress(w http.ResponseWriter, r *http.Request) {
	if err := p.Guard.Check(r.Context(), readAll); err != nil {
		render(w, "no-progress", nil, err)
		return
	}
	current := p.progress.get(r.Context(), func(ctx context.Context) (*placerv1.GetProgressResponse, error) {
		return ask(ctx, p, 3*answerTimeout, p.Rebalance.GetProgress, &placerv1.GetProgressRequest{})
	})
	render(w, "progress", current, current.Err)
}

func (c *progressCache) get(ctx context.Context, fetch func(context.Context) (*placerv1.GetProgressResponse, error)) progress {
	select {
	case c.turn <- struct{}{}:
		defer func() { <-c.turn }()
	case <-ctx.Done():
		return progress{Err: ctx.Err()}
	}
	start := time.Now()
	if start.Before(c.until) {
		return c.last
	}
	var next progress
	for again := true; again; {
		asked := time.Now()
		next.Answer, next.Err = fetch(ctx)
		next.at = time.Now()
		again = next.Err == nil && next.blank() && next.at.Sub(asked) >= stillPlanning && next.at.Sub(start) < planTimeout
	}
	if ctx.Err() != nil {
		return next // one viewer's leaving is no news for the others
	}
	next.follow(c.last)
	c.last, c.until = next, next.at.Add(leastRest)
	if next.Err == nil && !next.Moving() {
		c.until = next.at.Add(max(leastRest, restFactor*next.at.Sub(start)))
	}
	return next
}

func (p progress) Left() bool  { return p.Answer.GetObjects()+p.Answer.GetDrops() > 0 }
func (p progress) blank() bool { return !p.Left() && !p.Answer.GetSettled() }

func (p progress) Moving() bool {
	return p.Left() && p.Answer.GetMoverConnected() && !p.Answer.GetStuck()
}

// Age is empty while the answer can pass for current.
func (p progress) Age() string {
	if p.Err != nil || time.Since(p.at) < 4*leastRest {
		return ""
	}
	return humanize.Time(p.at)
}

func (p *progress) follow(last progress) {
	p.Peak, p.peakAt = last.Peak, last.peakAt
	if p.Answer.GetBytes() >= p.Peak || p.Answer.GetSettled() || p.at.Sub(last.at) > unwatched {
		p.Peak, p.peakAt = p.Answer.GetBytes(), p.at
	}
}

func (p progress) Moved() uint64 { return p.Peak - p.Answer.GetBytes() }
func (p progress) Done() float64 { return float64(p.Moved()) / float64(max(p.Peak, 1)) }

// Remaining is the time left at the pace so far, or empty if that would be a guess.
func (p progress) Remaining() string {
	seconds := p.at.Sub(p.peakAt).Seconds() * float64(p.Answer.GetBytes()) / float64(max(p.Moved(), 1))
	if p.Moved() == 0 || seconds < 1 || seconds > 1e8 || !p.Moving() {
		return ""
	}
	return strings.TrimSpace(humanize.RelTime(p.at, p.at.Add(time.Duration(seconds)*time.Second), "", ""))
}

func (p progress) Failures() []*placerv1.FailingTask {
	all := p.Answer.GetFailingTasks()
	return all[:min(len(all), failuresShown)]
}

// verdict names a state in a word, and says what it means.
type verdict struct {
	Word, Meaning string
	Tone          tone
}

func (p progress) Verdict() (v verdict) {
	switch a := p.Answer; {
	case p.Err != nil:
		v.Word, v.Tone, v.Meaning = "Unknown", muted, cause(p.Err)
	case a.GetPaused():
		v.Word, v.Tone, v.Meaning = "Paused", warning, `Repairs wait too, until "placerctl rebalance resume".`
	case a.GetStuck():
		v.Word, v.Tone, v.Meaning = "Stuck", bad, "All that is left is blocked, or has failed several times."
	case a.GetSettled() && len(a.GetBlockers()) > 0:
		v.Word, v.Tone, v.Meaning = "Blocked", warning, "Nothing more can move until something changes."
	case a.GetDegraded() && !p.Left():
		v.Word, v.Tone, v.Meaning = "Degraded", warning, "Objects are short of copies, and nothing can move yet."
	case a.GetSettled():
		v.Word, v.Tone, v.Meaning = "Settled", good, "Nothing is left to move."
	case !p.Left():
		v.Word, v.Tone, v.Meaning = "Planning", muted, "There is nothing to move yet."
	case !a.GetMoverConnected():
		v.Word, v.Tone, v.Meaning = "Waiting", warning, `No mover is connected: run "placerctl mover --exec CMD".`
	default:
		v.Word, v.Tone = "Moving", busy
	}
	return v
}
