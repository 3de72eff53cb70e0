package ctl

import (
	"context"
	"maps"
	"slices"

	"github.com/spf13/cobra"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/cli"
	"github.com/placer/placer/internal/cli/exit"
	"github.com/placer/placer/internal/cli/keylist"
	"github.com/placer/placer/internal/each"
)

type importOptions struct {
	keys keyOptions
	node string
	client.ImportOptions
}

func newImportCommand(s *session) *cobra.Command {
	var o importOptions
	cmd := &cobra.Command{
		Use:   "import -f FILE",
		Short: "Record copies that exist already",
		Long: `Record copies that exist already, adding to any known holders. The status of each
object is imported or exists, or else conflict or stale, with exit code 1.

An object keeps all its imported copies, even beyond replicas. They are
unconfirmed until a mover or 'placerctl fsck --node NODE -f LIST --repair' has
checked them. If placer has moved an object, its line is answered with stale and
adds no holder, since the list may be from before the move.

FILE is what ls printed or, with --node, that node's keys and sizes. Each line
goes into the namespace that it names, unless you give -n. Lines that are
pending, lost or missing are skipped, since they prove no copy. So are
managed objects, which 'placerctl fsck --adopt' records from the nodes' disks.`,
		Example: `  placerctl import --node node-1 -f inventory.txt
  placerctl --addr old:7400 ls --all-namespaces | placerctl import -f -`,
		Args: cli.Takes(),
		RunE: s.withClient(func(cmd *cobra.Command, _ []string) error {
			if err := checkNodeFlag(cmd, o.node); err != nil {
				return err
			}
			return runImport(cmd.Context(), s, o)
		}),
	}
	o.keys.addFlag(cmd, "keys, sizes and nodes")
	cmd.Flags().StringVar(&o.node, "node", "", "every line is a copy on this `NODE`, whatever nodes it names")
	cmd.Flags().BoolVar(&o.DryRun, "dry-run", false, "print what would happen, and change nothing")
	return cmd
}

func runImport(ctx context.Context, s *session, o importOptions) error {
	if o.keys.file == "" {
		return exit.Usagef("give -f FILE, or -f - for stdin")
	}
	need, onlyNode := keylist.Size|keylist.Nodes, []string{o.node}
	if o.node != "" {
		need = keylist.Size
	}
	// The cluster would refuse a whole batch for one unknown name, without its line.
	var known nodeNames
	check := func(ctx context.Context, e *keylist.Entry) (err error) {
		if known == nil {
			if known, err = s.nodeNames(ctx); err != nil {
				return err
			}
		}
		if o.node != "" {
			e.Nodes = onlyNode
			return known.check(o.node)
		}
		for _, name := range e.Nodes {
			if err := known.check(name); err != nil {
				return badLine(e, "%w", err)
			}
		}
		return nil
	}
	imported, remarks := 0, map[string]int{}
	err := listJob[client.Outcome]{
		need: need | keylist.Strict, readOnly: o.DryRun, anyNamespace: true, externalOnly: true, check: check,
		passOver: []string{
			string(client.StatePending), string(client.StateLost), string(client.StateMissing),
			string(client.Reserved), string(client.Conflict),
		},
		call: func(ctx context.Context, namespace string, entries []keylist.Entry) ([]client.Outcome, error) {
			return s.client.Import(ctx, namespace, each.Map(entries, func(e keylist.Entry) client.Holding {
				return client.Holding{Key: e.Key, Size: e.Size, Nodes: e.Nodes}
			}), o.ImportOptions)
		},
		columns: outcomeColumns,
		print: func(r *rows, namespace string, e *keylist.Entry, o *client.Outcome) verdict {
			if o.Status == client.Imported {
				imported++
				remarks[o.Reason]++
			}
			return printOutcome(r, namespace, e, o)
		},
	}.run(ctx, s, o.keys)
	if imported > 0 {
		s.notef("imported %s, as unconfirmed copies", count(imported, "object"))
	}
	delete(remarks, "")
	for _, remark := range slices.Sorted(maps.Keys(remarks)) {
		s.notef("%s: %s", count(remarks[remark], "object"), remark)
	}
	if err == nil && o.DryRun {
		s.notef("dry run: nothing was changed")
	}
	return err
}
