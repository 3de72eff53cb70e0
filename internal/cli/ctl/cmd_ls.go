package ctl

import (
	"cmp"
	"context"
	"slices"

	"github.com/spf13/cobra"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/cli"
	"github.com/placer/placer/internal/cli/exit"
)

func newLsCommand(s *session) *cobra.Command {
	var o client.ListOptions
	cmd := &cobra.Command{
		Use:   "ls [PREFIX]",
		Short: "List objects in order of key",
		Long: `List objects in order of key, with the columns of locate. The listing shows
every write that was acknowledged before it began, and import reads it back.`,
		Example: `  placerctl ls photos/
  placerctl ls --state lost --all-namespaces
  placerctl -o json ls --node node-2`,
		Args: cli.Takes("[PREFIX]"),
		RunE: s.withClient(func(cmd *cobra.Command, args []string) error {
			if len(args) > 0 {
				o.Prefix = args[0]
			}
			if err := checkNodeFlag(cmd, o.Node); err != nil {
				return err
			}
			return runLs(cmd.Context(), s, o)
		}),
	}
	cmd.Flags().StringVar((*string)(&o.State), "state", "", "only objects in this `STATE`: stored, pending or lost")
	cmd.Flags().StringVar(&o.Node, "node", "", "only objects that this `NODE` holds")
	cmd.Flags().BoolVar(&o.AllNamespaces, "all-namespaces", false, "list every namespace")
	completeFlag(cmd, "state", "stored", "pending", "lost")
	return cmd
}

func runLs(ctx context.Context, s *session, o client.ListOptions) error {
	if o.AllNamespaces && s.namespaceGiven {
		return exit.Usagef("give either -n or --all-namespaces, not both")
	}
	out, bar := s.newRows(recordColumns...), s.newListProgress(0)
	defer bar.clear()
	listed := 0
	for record, err := range s.client.List(ctx, s.namespace, o) {
		if err != nil {
			return cmp.Or(out.flush(), err)
		}
		// A table needs a column to tell import of managed objects. A namespace has only one kind.
		if listed == 0 && !s.json() && (o.AllNamespaces || isManaged(&record)) {
			out = s.newRows(append(slices.Clip(recordColumns), "managed")...)
		}
		printRecord(out, &record)
		if err := out.flushIfFull(); err != nil {
			return err
		}
		if listed++; listed%rowsPerFlush == 0 {
			bar.show(listed, 0)
		}
	}
	return out.flush()
}
