package ctl

import (
	"github.com/spf13/cobra"

	placerv1 "github.com/placer/placer/proto/placer/v1"

	"github.com/placer/placer/internal/cli"
)

func newRecoverCommand(s *session) *cobra.Command {
	var force bool
	cmd := &cobra.Command{
		Use:   "recover",
		Short: "Accept an etcd that was restored from a snapshot, or emptied",
		Long: `Accept an etcd that was restored from a snapshot, or emptied, and start a new era.

The directory then lacks what was written since, and lists copies that have since
moved or been deleted. So stop writers and collectors first. Rebalancing is
paused, and no bytes are deleted, until you have mended the directory with fsck
and run 'placerctl rebalance resume'.`,
		Example: `  placerctl recover
  placerctl fsck --repair --adopt
  placerctl rebalance resume`,
		Args: cli.Takes(),
		RunE: s.withClient(func(cmd *cobra.Command, _ []string) error {
			done, err := s.placer.Recover(cmd.Context(), &placerv1.RecoverRequest{Force: force})
			if err != nil {
				return err
			}
			if s.json() {
				return writeJSON(s.stdout, struct {
					Era uint64 `json:"era"`
				}{done.GetEra()})
			}
			s.printf("Era %d has begun, with rebalancing paused. Before you start writers again:", done.GetEra())
			s.printf("  placerctl fsck --repair --adopt                                  for objects that placer keeps")
			s.printf("  placerctl -n NS fsck --node NODE -f INVENTORY --repair --adopt   for each namespace and node of your own store")
			s.printf("  placerctl rebalance resume")
			return nil
		}),
	}
	cmd.Flags().BoolVar(&force, "force", false, "start a new era even if the node finds nothing wrong")
	return cmd
}
