package ctl

import (
	"context"
	"sync"

	"github.com/spf13/cobra"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/cli/keylist"
)

func newLocateCommand(s *session) *cobra.Command {
	var keys keyOptions
	cmd := &cobra.Command{
		Use:   "locate {KEY... | -f FILE}",
		Short: "Say which nodes hold objects",
		Long: `Say which nodes hold objects, live nodes first. The state of each is:

  stored   committed, with a copy on every node shown
  pending  reserved and not yet committed
  lost     once stored, but no copy is left (exit code 1)
  missing  not in the directory (exit code 1)

ADDRS has each copy's URL if its node has a --store, and otherwise the node's
--store-addr. JSON has the URLs in a field of their own, urls.

Without etcd, managed objects are looked for on the nodes' disks. The answer is
then unconfirmed, and a key that no disk has is exit code 3.`,
		Example: `  placerctl locate photos/cat.jpg
  placerctl -o json locate -f chunks.txt`,
		RunE: s.withClient(func(cmd *cobra.Command, args []string) error {
			keys.args = args
			return runLocate(cmd.Context(), s, keys)
		}),
	}
	keys.addFlag(cmd, "keys")
	return cmd
}

func runLocate(ctx context.Context, s *session, keys keyOptions) error {
	warn := sync.OnceFunc(func() { s.notef("unconfirmed: the directory cannot be asked, so this is what the disks hold") })
	return listJob[client.Record]{
		readOnly: true,
		call: func(ctx context.Context, namespace string, entries []keylist.Entry) ([]client.Record, error) {
			return s.client.Locate(ctx, namespace, entryKeys(entries))
		},
		columns: recordColumns,
		print: func(r *rows, _ string, _ *keylist.Entry, record *client.Record) verdict {
			if printRecord(r, record); record.Unconfirmed {
				warn()
			}
			if record.State == client.StateMissing || record.State == client.StateLost {
				return verdict{failure: string(record.State)}
			}
			return verdict{}
		},
	}.run(ctx, s, keys)
}

var recordColumns = []string{"namespace", "key", "size", "state", "nodes", "addrs"}

func isManaged(record *client.Record) bool { return record.Checksum != client.Checksum{} }

// printRecord fills recordColumns, and a "managed" column after them if r has one.
func printRecord(r *rows, record *client.Record) {
	r.name(record.Namespace)
	r.key(record.Key)
	if record.State == client.StateMissing && !r.json {
		r.name("")
	} else {
		r.size(record.Size)
	}
	r.name(string(record.State))
	r.names(record.Nodes)
	r.addrs(record.Addrs, record.URLs)
	if len(r.columns) > len(recordColumns) {
		r.name(yesNo(isManaged(record)))
	} else if isManaged(record) {
		r.mark("managed")
	}
	if record.Unconfirmed {
		r.mark("unconfirmed")
	}
	r.end()
}
