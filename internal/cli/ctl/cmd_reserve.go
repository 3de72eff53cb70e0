package ctl

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/cli/keylist"
	"github.com/placer/placer/internal/each"
)

func newReserveCommand(s *session) *cobra.Command {
	var keys keyOptions
	var failed []string
	cmd := &cobra.Command{
		Use:   "reserve {KEY SIZE | -f FILE}",
		Short: "Choose the nodes for objects, before you upload them",
		Long: `Choose the nodes for objects, before you upload them. The status of each is:

  reserved  new: upload it to all its nodes, then commit
  pending   reserved before, by a writer that may have died: upload it too, then commit
  exists    stored already: a dedup hit
  conflict  known with another size, which is shown (exit code 1)

If an upload to a node fails, reserve those keys again with --failed NODE. They get other
nodes at once. It is safe to repeat.`,
		Example: `  placerctl reserve photos/cat.jpg 2MiB
  placerctl -o json reserve -f chunks.txt > reserved.json
  placerctl reserve --failed node2 photos/cat.jpg 2MiB`,
		RunE: s.withClient(func(cmd *cobra.Command, args []string) error {
			keys.args = args
			return runPlacement(cmd.Context(), s, keys, func(ctx context.Context, namespace string, objects []client.Object) ([]client.Placement, error) {
				return s.client.ReserveAvoiding(ctx, namespace, objects, failed)
			})
		}),
	}
	cmd.Flags().StringSliceVar(&failed, "failed", nil, "avoid this `NODE`, since your upload to it has failed; repeat it for several")
	keys.addFlag(cmd, "keys and sizes")
	return cmd
}

func newPlaceCommand(s *session) *cobra.Command {
	var keys keyOptions
	cmd := &cobra.Command{
		Use:   "place {KEY SIZE | -f FILE}",
		Short: "Reserve and commit in one step, for objects that need no upload",
		Long: `Reserve and commit at once. The status of each object is placed, exists, or
conflict (exit code 1). It is safe to repeat.

The object counts as stored at once. If your program then crashes before it has
written the bytes, the record is false. So a store should reserve, upload and then commit.`,
		Example: `  placerctl place photos/cat.jpg 2MiB
  placerctl place -f chunks.txt`,
		RunE: s.withClient(func(cmd *cobra.Command, args []string) error {
			keys.args = args
			return runPlacement(cmd.Context(), s, keys, s.client.Place)
		}),
	}
	keys.addFlag(cmd, "keys and sizes")
	return cmd
}

type placeFunc func(ctx context.Context, namespace string, objects []client.Object) ([]client.Placement, error)

func runPlacement(ctx context.Context, s *session, keys keyOptions, place placeFunc) error {
	columns := []string{"key", "size", "status", "generation", "nodes", "addrs"}
	if s.json() {
		columns = append(columns, "namespace") // so that commit notices a forgotten -n
	}
	return listJob[client.Placement]{
		need: keylist.Size, overlap: true,
		check: func(_ context.Context, e *keylist.Entry) error {
			if e.Size == 0 && (e.Status == string(client.Missing) || e.Status == string(client.Conflict)) {
				return badLine(e, "the line says %s, and gives no size", e.Status)
			}
			return nil
		},
		call: func(ctx context.Context, namespace string, entries []keylist.Entry) ([]client.Placement, error) {
			return place(ctx, namespace, each.Map(entries, func(e keylist.Entry) client.Object {
				return client.Object{Key: e.Key, Size: e.Size}
			}))
		},
		columns: columns,
		print:   printPlacement,
	}.run(ctx, s, keys)
}

func printPlacement(r *rows, namespace string, asked *keylist.Entry, p *client.Placement) verdict {
	if p.Status == client.Refused {
		return verdict{refused: true}
	}
	r.key(p.Key)
	r.size(p.Size)
	r.name(string(p.Status))
	r.number(p.Generation)
	r.names(p.Nodes)
	r.addrs(p.Addrs, p.URLs)
	if r.json {
		r.name(namespace)
	}
	r.end()
	if p.Status == client.Conflict {
		return verdict{failure: string(p.Status), reason: fmt.Sprintf("it is known with size %d, not %d", p.Size, asked.Size)}
	}
	return verdict{}
}
