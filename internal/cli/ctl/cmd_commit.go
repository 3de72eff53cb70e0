package ctl

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/cli/keylist"
	"github.com/placer/placer/internal/each"
)

func newCommitCommand(s *session) *cobra.Command {
	var keys keyOptions
	cmd := &cobra.Command{
		Use:   "commit {KEY GENERATION | -f FILE}",
		Short: "Mark uploaded objects as stored",
		Long: `Mark uploaded objects as stored. The status of each is committed, or stale (exit
code 1) if its reservation has expired or was replaced. Then reserve it again.

FILE is what reserve printed, as a table or as JSON. Lines that say exists or
conflict are skipped. It is safe to repeat.`,
		Example: `  placerctl commit photos/cat.jpg 17
  placerctl commit -f reserved.json`,
		RunE: s.withClient(func(cmd *cobra.Command, args []string) error {
			keys.args = args
			return runCommit(cmd.Context(), s, keys)
		}),
	}
	keys.addFlag(cmd, "keys and generations")
	return cmd
}

func runCommit(ctx context.Context, s *session, keys keyOptions) error {
	return listJob[client.Outcome]{
		need:     keylist.Generation,
		passOver: []string{string(client.Exists), string(client.Conflict), string(client.Placed)},
		check: func(_ context.Context, e *keylist.Entry) error {
			if status := client.Status(e.Status); status != "" && status != client.Reserved && status != client.Pending {
				return badLine(e, "the status %s is not one that reserve prints", excerpt(e.Status))
			}
			return nil
		},
		call: func(ctx context.Context, namespace string, entries []keylist.Entry) ([]client.Outcome, error) {
			return s.client.Commit(ctx, namespace, each.Map(entries, func(e keylist.Entry) client.Reservation {
				return client.Reservation{Key: e.Key, Generation: e.Generation}
			}))
		},
		columns: outcomeColumns,
		print:   printOutcome,
	}.run(ctx, s, keys)
}
