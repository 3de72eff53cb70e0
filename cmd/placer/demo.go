package main

import (
	"github.com/spf13/cobra"

	"github.com/placer/placer/internal/cli"
	"github.com/placer/placer/internal/cli/demo"
)

func newDemoCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "demo [PATH]",
		Short: "Store real files on a local cluster, and show what happened",
		Long: `Start a few nodes of unequal capacity on loopback, and store two backups of the
files under PATH as deduplicated chunks. Then add a node and rebalance, stop a
node, and read the backups again.

PATH is only read, and by default is the Go installation's source tree, or
without Go the placer program. The demo ends by itself and leaves nothing behind.`,
		Example: "  placer demo\n  placer demo ~/Documents",
		Args:    cli.Takes("[PATH]"),
		RunE: func(cmd *cobra.Command, args []string) error {
			path := ""
			if len(args) > 0 {
				path = args[0]
			}
			return demo.Run(cmd.Context(), path, cmd.OutOrStdout(), cmd.ErrOrStderr())
		},
	}
}
