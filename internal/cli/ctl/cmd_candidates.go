package ctl

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/placer/placer/internal/cli/keylist"
	"github.com/placer/placer/placement"
)

func newCandidatesCommand(s *session) *cobra.Command {
	var keys keyOptions
	cmd := &cobra.Command{
		Use:   "candidates {KEY... | -f FILE}",
		Short: "Show the nodes that keys hash to",
		Long: `Show each key's candidates: the nodes that it hashes to. A new object goes to the
least full of them. They depend only on the cluster's nodes, so the keys need not exist.`,
		Example: `  placerctl candidates photos/cat.jpg`,
		RunE: s.withClient(func(cmd *cobra.Command, args []string) error {
			keys.args = args
			return runCandidates(cmd.Context(), s, keys)
		}),
	}
	keys.addFlag(cmd, "keys")
	return cmd
}

func runCandidates(ctx context.Context, s *session, keys keyOptions) error {
	return listJob[[]string]{
		readOnly: true,
		call: func(ctx context.Context, namespace string, entries []keylist.Entry) ([][]string, error) {
			return s.client.Candidates(ctx, namespace, entryKeys(entries))
		},
		columns: []string{"key", "candidates"},
		print: func(r *rows, _ string, entry *keylist.Entry, candidates *[]string) verdict {
			r.key(validKey(entry.Key).String()) // a digest is shown in lower case
			r.names(*candidates)
			r.end()
			return verdict{}
		},
	}.run(ctx, s, keys)
}

// validKey parses a key that a list or the cluster has vouched for.
func validKey(text string) placement.Key {
	key, _ := placement.ParseKey(text)
	return key
}
