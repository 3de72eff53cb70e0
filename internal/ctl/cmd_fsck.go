package ctl

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/placer/placer/internal/exit"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

type fsckOptions struct {
	inventory            keyOptions
	node                 string
	repair, adopt, force bool
}

func newFsckCommand(s *session) *cobra.Command {
	var o fsckOptions
	cmd := &cobra.Command{
		Use:   "fsck [--node NODE -f INVENTORY]",
		Short: "Check the directory, or compare it with a store's own listing",
		Long: `Check the whole directory against placer's invariants. Any finding is exit code 1.

With --node, compare one namespace with INVENTORY, the keys (and sizes, if you
have them) that the node's store really has. The findings are:

  missing  the directory counts on a copy that is not listed; see --repair
  unknown  a listed copy is not in the directory; see --adopt
  size     the listed size is not the recorded one

Nothing changes without those flags, no bytes are deleted, and the exit code is 0
if they mend every finding. Before you use them, stop writers and movers and list
the store afresh: a copy made since the listing looks missing, and one dropped
since looks unknown.`,
		Example: `  placerctl fsck
  placerctl fsck --node node-2 -f inventory.txt
  placerctl fsck --node node-2 -f inventory.txt --repair --adopt`,
		Args: takes(),
		RunE: s.withClient(func(cmd *cobra.Command, _ []string) error {
			switch flags := cmd.Flags(); {
			case !flags.Changed("node") && !flags.Changed("file") && !o.repair && !o.adopt && !o.force:
				return runFsck(cmd.Context(), s)
			case o.node == "" || o.inventory.file == "":
				return exit.Usagef("comparing with a store needs both --node NODE and -f INVENTORY")
			case o.force && !o.repair && !o.adopt:
				return exit.Usagef("--force has no effect without --repair or --adopt")
			default:
				return runAudit(cmd.Context(), s, o)
			}
		}),
	}
	o.inventory.addFlag(cmd, "the store's keys, and any sizes,")
	cmd.Flags().StringVar(&o.node, "node", "", "the `NODE` whose store was listed")
	cmd.Flags().BoolVar(&o.repair, "repair", false, "report missing copies as lost, so that other holders repair them")
	cmd.Flags().BoolVar(&o.adopt, "adopt", false, "import unknown copies; the inventory needs sizes")
	cmd.Flags().BoolVar(&o.force, "force", false, "act even on an inventory that is empty or lacks over a quarter of the copies")
	return cmd
}

func runFsck(ctx context.Context, s *session) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	pages, err := s.rebalancer.Check(ctx, &placerv1.CheckRequest{})
	if err != nil {
		return err
	}
	out, bar := s.newRows("kind", "namespace", "key", "message"), s.newListProgress(0)
	var findings tally
	var records uint64
	for err == nil {
		var page *placerv1.CheckResponse
		if page, err = pages.Recv(); err != nil {
			break
		}
		for _, f := range page.GetFindings() {
			findings.add(f.GetKind())
			out.name(f.GetKind())
			out.name(f.GetNamespace())
			out.key(f.GetKey())
			out.prose(f.GetMessage())
			out.end()
		}
		records += page.GetRecords()
		bar.show(int(records), 0)
		err = out.flush()
	}
	bar.clear()
	if !errors.Is(err, io.EOF) {
		return err
	}
	if findings.total > 0 {
		return fmt.Errorf("checked %s, and found %v", count(records, "record"), &findings)
	}
	s.notef("checked %s, and found nothing wrong", count(records, "record"))
	return nil
}
