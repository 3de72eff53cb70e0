package ctl

import (
	"context"
	"fmt"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/placer/placer/internal/cli"
	"github.com/placer/placer/internal/each"
	"github.com/placer/placer/internal/units"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

type progressJSON struct {
	Settled        bool              `json:"settled"`
	Paused         bool              `json:"paused"`
	Stuck          bool              `json:"stuck"`
	Objects        uint64            `json:"objects"`
	Bytes          uint64            `json:"bytes"`
	Drops          uint64            `json:"drops"`
	MoverConnected bool              `json:"mover_connected"`
	Failing        uint64            `json:"failing"`
	FailingTasks   []failingTaskJSON `json:"failing_tasks"`
	Blockers       []blockerJSON     `json:"blockers"`
	Notes          []string          `json:"notes"`
	Degraded       bool              `json:"degraded"`
	Conditions     []conditionJSON   `json:"conditions"`
}

type failingTaskJSON struct {
	Op        string `json:"op"`
	Namespace string `json:"namespace"`
	Key       string `json:"key"`
	Size      uint64 `json:"size"`
	Node      string `json:"node"`
	From      string `json:"from"`
	Attempts  uint32 `json:"attempts"`
	Cause     string `json:"cause"`
}

type blockerJSON struct {
	Kind    string `json:"kind"`
	Node    string `json:"node"`
	Objects uint64 `json:"objects"`
	Bytes   uint64 `json:"bytes"`
	Message string `json:"message"`
}

func newProgressJSON(p *placerv1.GetProgressResponse) progressJSON {
	return progressJSON{
		Settled: p.GetSettled(), Paused: p.GetPaused(), Stuck: p.GetStuck(), Objects: p.GetObjects(), Bytes: p.GetBytes(),
		Drops: p.GetDrops(), MoverConnected: p.GetMoverConnected(), Failing: p.GetFailing(),
		FailingTasks: each.Map(p.GetFailingTasks(), func(f *placerv1.FailingTask) failingTaskJSON {
			t := f.GetTask()
			return failingTaskJSON{wireName(t.GetOp()), t.GetNamespace(), t.GetKey(), t.GetSize(), t.GetNode(), t.GetFrom(), f.GetAttempts(), f.GetCause()}
		}),
		Blockers: each.Map(p.GetBlockers(), newBlockerJSON), Notes: neverNull(p.GetNotes()),
		Degraded: p.GetDegraded(), Conditions: each.Map(p.GetConditions(), newConditionJSON),
	}
}

func newBlockerJSON(b *placerv1.Blocker) blockerJSON {
	return blockerJSON{b.GetKind(), b.GetNode(), b.GetObjects(), b.GetBytes(), b.GetMessage()}
}

func newRebalanceCommand(s *session) *cobra.Command {
	status := &cobra.Command{
		Use:     "status",
		Short:   "Show what is left to move, and what fails or blocks it",
		Example: `  placerctl rebalance status`,
		Args:    cli.Takes(),
		RunE:    s.withClient(func(cmd *cobra.Command, _ []string) error { return runRebalanceStatus(cmd.Context(), s) }),
	}
	pause := &cobra.Command{
		Use:     "pause",
		Short:   "Stop handing tasks to movers; those already handed out still finish",
		Example: `  placerctl rebalance pause`,
		Args:    cli.Takes(),
		RunE:    s.withClient(func(cmd *cobra.Command, _ []string) error { return runPause(cmd.Context(), s, true) }),
	}
	resume := &cobra.Command{
		Use:     "resume",
		Short:   "Go on rebalancing after a pause",
		Example: `  placerctl rebalance resume`,
		Args:    cli.Takes(),
		RunE:    s.withClient(func(cmd *cobra.Command, _ []string) error { return runPause(cmd.Context(), s, false) }),
	}
	return cli.Group("rebalance", "Forecast, follow and pause the moves that keep the nodes equally full",
		newPlanCommand(s), newWaitCommand(s), newReleaseCommand(s), status, pause, resume)
}

func runPause(ctx context.Context, s *session, paused bool) error {
	if _, err := s.placer.SetConfig(ctx, &placerv1.SetConfigRequest{Name: "paused", Value: strconv.FormatBool(paused)}); err != nil {
		return err
	}
	switch {
	case s.json():
		return writeJSON(s.stdout, map[string]bool{"paused": paused})
	case paused:
		s.printf("Rebalancing is paused.")
	default:
		s.printf("Rebalancing has resumed.")
	}
	return nil
}

func runRebalanceStatus(ctx context.Context, s *session) error {
	p, err := s.rebalancer.GetProgress(ctx, &placerv1.GetProgressRequest{})
	if err != nil {
		return err
	}
	if s.json() {
		return writeJSON(s.stdout, newProgressJSON(p))
	}
	s.printf("State    %s", rebalanceState(p))
	s.printf("Left     %s", describeWorkLeft(p))
	if p.GetMoverConnected() {
		s.printf("Mover    connected")
	} else {
		s.printf("Mover    none")
	}
	if p.GetFailing() > 0 {
		s.printf("Failing  %s", count(p.GetFailing(), "task"))
	}
	printSentences(s, "Failing", each.Map(p.GetFailingTasks(), describeFailingTask))
	printSentences(s, "Blocked", each.Map(p.GetBlockers(), describeBlocker))
	printSentences(s, "Note", p.GetNotes())
	printConditions(s, p.GetConditions())
	return nil
}

func rebalanceState(p *placerv1.GetProgressResponse) string {
	switch {
	case p.GetPaused():
		return "paused"
	case p.GetSettled() && len(p.GetBlockers()) > 0:
		return "blocked"
	case p.GetDegraded() && p.GetObjects()+p.GetDrops() == 0:
		return "degraded"
	case p.GetSettled():
		return "settled"
	case p.GetStuck():
		return "stuck"
	case !p.GetMoverConnected():
		return "waiting for a mover"
	default:
		return "moving"
	}
}

func describeWorkLeft(p *placerv1.GetProgressResponse) string {
	return fmt.Sprintf("%s to make (%s), %s", count(p.GetObjects(), "copy"), units.FormatSize(p.GetBytes()), count(p.GetDrops(), "drop"))
}

func describeFailingTask(f *placerv1.FailingTask) string {
	t := f.GetTask()
	return printable(fmt.Sprintf("%s, after %s: %s",
		describeTask(wireName(t.GetOp()), t.GetKey(), t.GetFrom(), t.GetNode()), count(f.GetAttempts(), "attempt"), f.GetCause()))
}

func describeBlocker(b *placerv1.Blocker) string {
	return fmt.Sprintf("%s (%s)", b.GetMessage(), b.GetKind())
}
