package ctl

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/placer/placer/internal/cli"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

func newReleaseCommand(s *session) *cobra.Command {
	var agreed consent
	cmd := &cobra.Command{
		Use:   "release",
		Short: "Let keys return to nodes where a mover left a task unfinished",
		Long: `Let keys return to nodes where a mover left a task unfinished.

A mover that has stalled may still drop a key long after another has done the
same task. So that key is kept away from that node: for pending-ttl after the
mover reports a failure, and for good if the mover never reports. It is placed
on other nodes meanwhile, which matters only when there are too few of them.
A node with --store does the same after a request that its store did not answer.

Run this once every such mover has ended, and your store has no request of
theirs left. Tasks that are still to be done are not affected. With a token that is
limited to some namespaces, it releases only their keys.`,
		Example: `  placerctl rebalance release --yes`,
		Args:    cli.Takes(),
		RunE:    s.withClient(func(cmd *cobra.Command, _ []string) error { return runRelease(cmd.Context(), s, agreed) }),
	}
	agreed.addFlag(cmd)
	return cmd
}

func runRelease(ctx context.Context, s *session, agreed consent) error {
	if err := agreed.obtain(ctx, s, "A mover that is only stalled could then delete objects that have been written again"); err != nil {
		return err
	}
	released, err := s.rebalancer.ReleaseKeys(ctx, &placerv1.ReleaseKeysRequest{})
	if err != nil {
		return err
	}
	if s.json() {
		return writeJSON(s.stdout, map[string]uint64{"keys": released.GetKeys()})
	}
	s.printf("Released %s.", count(released.GetKeys(), "key"))
	return nil
}
