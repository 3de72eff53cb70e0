package ctl

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/cli/exit"
	"github.com/placer/placer/internal/cli/keylist"
)

type lostOptions struct {
	keys keyOptions
	node string
}

func newLostCommand(s *session) *cobra.Command {
	var o lostOptions
	cmd := &cobra.Command{
		Use:   "lost --node NODE {KEY... | -f FILE}",
		Short: "Report copies that a node's store no longer has",
		Long: `Report copies that a node's store no longer has. They are repaired from other
holders, and an object with no other holder becomes lost. The status of each is
forgotten, or missing (exit code 1) if the directory has no such copy.`,
		Example: `  placerctl lost --node node-2 photos/cat.jpg
  placerctl lost --node node-2 -f unreadable.txt`,
		RunE: s.withClient(func(cmd *cobra.Command, args []string) error {
			if o.node == "" {
				return exit.Usagef("give --node, the node that lost the copies")
			}
			o.keys.args = args
			return runLost(cmd.Context(), s, o)
		}),
	}
	o.keys.addFlag(cmd, "keys")
	cmd.Flags().StringVar(&o.node, "node", "", "the `NODE` that lost the copies")
	return cmd
}

func runLost(ctx context.Context, s *session, o lostOptions) error {
	if err := checkNode(o.node, ""); err != nil {
		return err
	}
	return listJob[client.Outcome]{
		need: keylist.Strict,
		call: func(ctx context.Context, namespace string, entries []keylist.Entry) ([]client.Outcome, error) {
			return s.client.ReportLost(ctx, namespace, o.node, entryKeys(entries))
		},
		columns: outcomeColumns,
		print:   printOutcome,
	}.run(ctx, s, o.keys)
}
