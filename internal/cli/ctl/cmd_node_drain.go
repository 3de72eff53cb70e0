package ctl

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/placer/placer/internal/cli"
	"github.com/placer/placer/internal/cli/exit"
	"github.com/placer/placer/internal/each"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

func newNodeDrainCommand(s *session) *cobra.Command {
	return setsDraining(s, true, &cobra.Command{
		Use:   "drain NAME | --host HOST",
		Short: "Stop writes to a node or a host, and move its copies away",
		Long: `Stop writes to a node or a host, and move its copies away. This returns at once:
see the cost first with 'rebalance plan --drain' or '--drain-host', and follow it
with 'rebalance wait'.`,
		Example: `  placerctl node drain node-2
  placerctl node drain --host box1`,
	})
}

func newNodeUndrainCommand(s *session) *cobra.Command {
	return setsDraining(s, false, &cobra.Command{
		Use:   "undrain NAME | --host HOST",
		Short: "Let a draining node or host take copies again",
		Example: `  placerctl node undrain node-2
  placerctl node undrain --host box1`,
	})
}

// setsDraining gives cmd what drain and undrain share.
func setsDraining(s *session, draining bool, cmd *cobra.Command) *cobra.Command {
	var host string
	cmd.Flags().StringVar(&host, "host", "", "all the nodes of `HOST` at once, in place of NAME")
	cmd.Args = func(cmd *cobra.Command, args []string) error {
		if !cmd.Flags().Changed("host") {
			return cli.Takes("NAME")(cmd, args)
		}
		if len(args) > 0 {
			return exit.Usagef("give a node's NAME or --host, not both")
		}
		return nil
	}
	cmd.RunE = s.withClient(func(cmd *cobra.Command, args []string) error {
		if len(args) == 0 {
			return runHostUpdate(cmd.Context(), s, &placerv1.UpdateHostRequest{Host: host, Draining: &draining})
		}
		return runNodeUpdate(cmd.Context(), s, &placerv1.UpdateNodeRequest{Name: args[0], Draining: &draining})
	})
	return cmd
}

func runHostUpdate(ctx context.Context, s *session, request *placerv1.UpdateHostRequest) error {
	if err := checkHost(request.GetHost()); err != nil {
		return err
	}
	answer, err := s.rebalancer.UpdateHost(ctx, request)
	if err != nil {
		return err
	}
	if s.json() {
		return writeJSON(s.stdout, map[string]any{"host": request.GetHost(), "nodes": each.Map(answer.GetNodes(), newNodeJSON)})
	}
	return printNodes(s, answer.GetNodes())
}
