package ctl

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/cli"
	"github.com/placer/placer/internal/each"
	"github.com/placer/placer/internal/wait"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

const (
	pollInterval = 200 * time.Millisecond
	// moverGrace is how long work may wait without any mover, such as one that restarts.
	moverGrace = 5 * time.Second
	// retryGrace is how long tasks that failed for an earlier mover may back
	// off before they come to this command's.
	retryGrace = time.Minute
)

type waitJSON struct {
	progressJSON
	moved
	Seconds float64 `json:"seconds"`
}

func newWaitCommand(s *session) *cobra.Command {
	var o moverOptions
	cmd := &cobra.Command{
		Use:   "wait",
		Short: "Wait until nothing is left to move",
		Long: `Wait until nothing is left to move, showing progress and the time left. With
--exec, be the mover meanwhile; 'placerctl mover --help' describes CMD.

Rather than hang, it exits with 1 and the cause when moves are blocked, paused
or failing, or no mover is there to do them. It waits through an outage that is
shorter than --timeout. It does not wait out a long down-after: it then says that
objects are short of copies, and when repair starts.`,
		Example: `  placerctl rebalance wait
  placerctl rebalance wait --exec 'python3 examples/dirstore/mover.py /srv/store'`,
		Args: cli.Takes(),
		RunE: s.withClient(func(cmd *cobra.Command, _ []string) error {
			if flags := cmd.Flags(); flags.Changed("exec") || flags.Changed("batch") || flags.Changed("batch-timeout") || flags.Changed("ordered") {
				if err := o.check(); err != nil {
					return err
				}
			}
			return runWait(cmd.Context(), s, o)
		}),
	}
	o.addFlags(cmd)
	return cmd
}

func runWait(ctx context.Context, s *session, o moverOptions) error {
	started := time.Now()
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	own, moverDone := newMover(s, o), make(chan error, 1)
	if o.command == "" {
		moverDone <- nil
	} else {
		go func() {
			moverDone <- s.client.RunMover(ctx, own, client.MoverOptions{BatchSize: o.batch, Ordered: o.ordered})
			stop()
		}()
	}

	last, err := poll(ctx, s, &waitJudge{ownMover: o.command != ""}, own)
	stop()
	if refused := <-moverDone; errors.Is(refused, client.ErrInvalid) || errors.Is(refused, client.ErrDenied) {
		return refused
	}
	if last == nil {
		return err
	}
	took, done := time.Since(started), own.state().moved
	if s.json() {
		return cmp.Or(writeJSON(s.stdout, waitJSON{newProgressJSON(last), done, took.Round(time.Millisecond).Seconds()}), err)
	}
	if err == nil && last.GetDegraded() {
		s.printf("Nothing can move yet, and objects are short of copies.")
	} else if err == nil {
		s.printf("Nothing is left to move, after %s.", took.Round(100*time.Millisecond))
	}
	if o.command != "" {
		s.printf("This mover %v.", done)
	}
	printSentences(s, "Note", last.GetNotes())
	printConditions(s, last.GetConditions())
	return err
}

// poll returns the last progress that it heard, if any, and the wait's outcome.
func poll(ctx context.Context, s *session, judge *waitJudge, own *mover) (last *placerv1.GetProgressResponse, err error) {
	meter := newWaitMeter(s, time.Now())
	defer meter.clear()
	heard := time.Now()
	for range wait.Every(ctx, pollInterval) {
		progress, err := s.rebalancer.GetProgress(ctx, &placerv1.GetProgressRequest{})
		switch now := time.Now(); {
		case err == nil:
			last, heard = progress, now
			if over, err := judge.decide(progress, own.state(), now); over {
				return last, err
			}
			meter.show(progress, now)
		case !errors.Is(err, client.ErrUnavailable) || now.Sub(heard) >= s.timeout:
			return last, err
		}
	}
	return last, ctx.Err()
}

// waitJudge decides when waiting has become pointless.
type waitJudge struct {
	ownMover         bool
	moverless, stuck stopwatch
}

// stopwatch times how long a condition has held.
type stopwatch struct{ since time.Time }

func (s *stopwatch) length(holds bool, now time.Time) time.Duration {
	if !holds {
		s.since = time.Time{}
		return 0
	}
	if s.since.IsZero() {
		s.since = now
	}
	return now.Sub(s.since)
}

func (j *waitJudge) decide(p *placerv1.GetProgressResponse, own moverState, now time.Time) (over bool, err error) {
	workLeft := p.GetObjects()+p.GetDrops() > 0
	moverless := j.moverless.length(workLeft && !p.GetMoverConnected() && !own.busy, now)
	stuck := j.stuck.length(p.GetStuck() && !own.busy, now)
	// An operator who has fixed the command gets a chance to run it on the tasks that failed before.
	untried := j.ownMover && p.GetFailing() > 0 && !p.GetPaused() && own.FailedTasks == 0 && stuck < retryGrace
	switch {
	case p.GetSettled() && len(p.GetBlockers()) == 0:
		return true, nil
	case p.GetSettled():
		return true, blockedError("rebalancing is blocked", p)
	case p.GetStuck() && (own.busy || untried):
		return false, nil
	case p.GetStuck() && p.GetPaused():
		return true, blockedError(fmt.Sprintf("rebalancing is paused, with %s left; run 'placerctl rebalance resume'", describeWorkLeft(p)), p)
	case p.GetStuck():
		return true, blockedError(fmt.Sprintf("rebalancing is stuck, with %s left", describeWorkLeft(p)), p)
	case moverless >= moverGrace:
		return true, blockedError(fmt.Sprintf("no mover is connected, with %s left; give --exec, or run 'placerctl mover'", describeWorkLeft(p)), p)
	default:
		return false, nil
	}
}

func blockedError(headline string, p *placerv1.GetProgressResponse) error {
	const shownTasks = 5
	lines := append([]string{headline}, each.Map(p.GetBlockers(), describeBlocker)...)
	tasks := p.GetFailingTasks()[:min(len(p.GetFailingTasks()), shownTasks)]
	lines = append(lines, each.Map(tasks, describeFailingTask)...)
	if shown := uint64(len(tasks)); p.GetFailing() > shown {
		lines = append(lines, "and "+count(p.GetFailing()-shown, "more failing task"))
	}
	return errors.New(strings.Join(lines, "\n  "))
}
