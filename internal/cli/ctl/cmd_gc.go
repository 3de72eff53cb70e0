package ctl

import (
	"github.com/spf13/cobra"

	"github.com/placer/placer/internal/cli"
)

type epochJSON struct {
	Namespace string `json:"namespace"`
	Epoch     uint64 `json:"epoch"`
}

func newGCCommand(s *session) *cobra.Command {
	begin := &cobra.Command{
		Use:   "begin",
		Short: "Raise the namespace's epoch, and print it",
		Long: `Start a garbage collection: raise the namespace's epoch, a counter, and print it.
Then read your manifests, and delete what they do not name with --unused-since.
That spares every object that a writer has stored, or found to exist, meanwhile.`,
		Example: `  epoch=$(placerctl gc begin)
  list-unreferenced-chunks | placerctl delete --unused-since "$epoch" -f -`,
		Args: cli.Takes(),
		RunE: s.withClient(func(cmd *cobra.Command, _ []string) error {
			epoch, err := s.client.BeginCollection(cmd.Context(), s.namespace)
			if err != nil {
				return err
			}
			return printEpoch(s, epoch)
		}),
	}
	epoch := &cobra.Command{
		Use:   "epoch",
		Short: "Print the namespace's epoch",
		Long: `Print the namespace's epoch. A writer reads it before its first reserve and again
after publishing its manifest. If the two differ, a collector may have missed
the manifest, so the writer reserves all its objects again.`,
		Example: `  placerctl gc epoch`,
		Args:    cli.Takes(),
		RunE: s.withClient(func(cmd *cobra.Command, _ []string) error {
			epoch, err := s.client.Epoch(cmd.Context(), s.namespace)
			if err != nil {
				return err
			}
			return printEpoch(s, epoch)
		}),
	}
	return cli.Group("gc", "Collect garbage safely while others write", begin, epoch)
}

func printEpoch(s *session, epoch uint64) error {
	if s.json() {
		return writeJSON(s.stdout, epochJSON{s.namespace, epoch})
	}
	s.printf("%d", epoch)
	return nil
}
