package ctl

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/cli"
	"github.com/placer/placer/internal/units"
	"github.com/placer/placer/internal/wait"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

const removalPoll = 200 * time.Millisecond

func newNamespaceRmCommand(s *session) *cobra.Command {
	var agreed consent
	cmd := &cobra.Command{
		Use:   "rm NAME",
		Short: "Delete a namespace with all its objects",
		Long: `Delete a namespace with all its objects and settings. This states the cost and
asks on a terminal, and elsewhere needs --yes. It cannot be undone.

The namespace takes no more writes. The cluster deletes its objects, and frees the
name when every copy has been dropped. This command waits for that, unless nothing
happens for as long as --timeout. The removal goes on without it in any case.`,
		Example: `  placerctl namespace rm scratch --yes`,
		Args:    cli.Takes("NAME"),
		RunE: s.withClient(func(cmd *cobra.Command, args []string) error {
			return runNamespaceRm(cmd.Context(), s, args[0], agreed)
		}),
	}
	agreed.addFlag(cmd)
	return cmd
}

func runNamespaceRm(ctx context.Context, s *session, name string, agreed consent) error {
	n, err := findNamespace(ctx, s, name)
	if err != nil {
		return err
	}
	if !n.Removing {
		cost := fmt.Sprintf("this deletes namespace %q, with every copy of its %s (%s)", name, count(n.Objects, "object"), units.FormatSize(n.Bytes))
		if n.Kind == client.External && n.Objects > 0 {
			cost += `, from your own stores; to keep the files, first forget the objects with "placerctl delete --no-drop"`
		}
		if err := agreed.obtain(ctx, s, cost); err != nil {
			return err
		}
		if err := s.client.RemoveNamespace(ctx, name); err != nil {
			return err
		}
	}
	left, err := followRemoval(ctx, s, name)
	if err != nil {
		return fmt.Errorf("the removal has begun and goes on, but following it failed: %w", err)
	}
	if left != nil {
		s.notef("the name stays taken until the copies of %s have been dropped; %s", count(left.Objects+left.Deleting, "object"), removalAdvice(ctx, s, left.Kind))
	}
	switch {
	case s.json():
		return writeJSON(s.stdout, map[string]any{"name": name, "removing": left != nil})
	case left != nil:
		s.printf("Removing %s.", name)
	default:
		s.printf("Removed %s.", name)
	}
	return nil
}

// followRemoval waits until a namespace is gone, or returns what is left of it once that stays the same.
func followRemoval(ctx context.Context, s *session, name string) (*client.Namespace, error) {
	var last client.Namespace
	for changedAt := time.Now(); ; {
		found, err := s.client.Namespaces(ctx, name)
		if err != nil || len(found) == 0 || !found[0].Removing {
			return nil, err
		}
		if found[0] != last {
			last, changedAt = found[0], time.Now()
		}
		if time.Since(changedAt) > s.timeout {
			return &last, nil
		}
		if !wait.Sleep(ctx, removalPoll) {
			return nil, ctx.Err()
		}
	}
}

// removalAdvice says what the drops of a removal are waiting for, as far as the cluster can tell.
func removalAdvice(ctx context.Context, s *session, kind client.Kind) string {
	// The removal goes on whether or not these calls are answered.
	status, _ := s.placer.GetStatus(ctx, &placerv1.GetStatusRequest{})
	progress, _ := s.rebalancer.GetProgress(ctx, &placerv1.GetProgressRequest{})
	var causes []string
	if progress.GetPaused() {
		causes = append(causes, "rebalancing is paused")
	}
	if kind == client.External && !progress.GetMoverConnected() {
		causes = append(causes, "your mover is not connected")
	}
	for _, n := range status.GetNodes() {
		if !n.GetAlive() {
			causes = append(causes, n.GetName()+" is away")
		} else if n.GetUnadopted() && kind == client.Managed {
			causes = append(causes, n.GetName()+" awaits 'placerctl fsck --repair --adopt'")
		}
	}
	if len(causes) == 0 {
		return "see 'placerctl rebalance status'"
	}
	return strings.Join(causes, ", and ")
}
