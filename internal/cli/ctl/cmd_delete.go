package ctl

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/cli/exit"
	"github.com/placer/placer/internal/cli/keylist"
)

type deleteOptions struct {
	keys keyOptions
	client.DeleteOptions
}

func newDeleteCommand(s *session) *cobra.Command {
	var o deleteOptions
	cmd := &cobra.Command{
		Use:   "delete {KEY... | -f FILE}",
		Short: "Delete objects, and have the mover drop their bytes",
		Long: `Delete objects, and have the mover drop their bytes. The status of each is
deleted, missing (exit code 1), or used if --unused-since spared it.

FILE has a key a line. If keys have spaces or commas, start it with the line
"key". If it has sizes too, separate them with tabs or start it with "key size".

After exit code 3, keys without an answer may or may not be gone. Look before
you repeat: a second delete might remove what a writer has stored since.`,
		Example: `  placerctl delete photos/cat.jpg photos/dog.jpg
  placerctl delete --unused-since 3 -f unreferenced.txt`,
		RunE: s.withClient(func(cmd *cobra.Command, args []string) error {
			// To the cluster 0 means "spare nothing", the opposite of what was asked.
			if cmd.Flags().Changed("unused-since") && o.UnusedSince == 0 {
				return exit.Usagef("--unused-since needs an epoch from 'placerctl gc begin', which is 1 or more")
			}
			o.keys.args = args
			return runDelete(cmd.Context(), s, o)
		}),
	}
	o.keys.addFlag(cmd, "keys")
	cmd.Flags().BoolVar(&o.NoDrop, "no-drop", false, "do not have a mover drop the bytes, because you remove them yourself")
	cmd.Flags().Uint64Var(&o.UnusedSince, "unused-since", 0, "spare objects that were written or deduplicated since 'gc begin' gave this `EPOCH`")
	return cmd
}

func runDelete(ctx context.Context, s *session, o deleteOptions) error {
	return listJob[client.Outcome]{
		need: keylist.Strict,
		call: func(ctx context.Context, namespace string, entries []keylist.Entry) ([]client.Outcome, error) {
			return s.client.Delete(ctx, namespace, entryKeys(entries), o.DeleteOptions)
		},
		columns: outcomeColumns,
		print:   printOutcome,
	}.run(ctx, s, o.keys)
}
