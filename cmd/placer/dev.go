package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/placer/placer/internal/cli"
	"github.com/placer/placer/internal/cli/exit"
	"github.com/placer/placer/internal/node"
	"github.com/placer/placer/internal/node/local"
)

const mostDevNodes = 64

type devOptions struct {
	nodes               int
	dataDir, etcdListen string
	// first has the first node's addresses, and everything that the nodes share.
	first node.Config
}

func newDevCommand() *cobra.Command {
	var opts devOptions
	var shared nodeOptions
	cmd := &cobra.Command{
		Use:   "dev",
		Short: "Run a local cluster until Ctrl-C",
		Long: `Run a local cluster with an embedded etcd, until Ctrl-C.

The first node has the default ports, so placerctl finds it; the others take free ones.
Each node counts as a host of its own.`,
		Example: "  placer dev --nodes 6 --replicas 3 --capacity 1GB",
		Args:    cli.Takes(),
		RunE: func(cmd *cobra.Command, _ []string) error {
			if err := shared.complete(cmd, &opts.first); err != nil {
				return err
			}
			return runDev(cmd.Context(), opts, cmd.OutOrStdout())
		},
	}
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.IntVar(&opts.nodes, "nodes", 4, "how many nodes")
	flags.StringVar(&opts.dataDir, "data-dir", "", "keep the cluster in this `DIR` (default: a temporary one, removed at the end)")
	flags.StringVar(&opts.first.Listen, "listen", defaultListen, "the first node's `HOST:PORT` for gRPC")
	flags.StringVar(&opts.first.Gossip, "gossip", defaultGossip, "the first node's `HOST:PORT` for gossip")
	flags.StringVar(&opts.first.HTTP, "http", defaultHTTP, "the first node's `HOST:PORT` for HTTP")
	flags.StringVar(&opts.etcdListen, "etcd-listen", defaultEtcdListen, "`HOST:PORT` of the embedded etcd")
	shared.register(flags, &opts.first)
	flags.Lookup("log-level").DefValue, shared.logLevel = "warn", "warn"
	return cmd
}

func runDev(ctx context.Context, opts devOptions, out io.Writer) (err error) {
	if opts.nodes < 1 || opts.nodes > mostDevNodes {
		return exit.Usagef("--nodes must be from 1 to %d, not %d", mostDevNodes, opts.nodes)
	}
	if opts.dataDir == "" {
		if opts.dataDir, err = os.MkdirTemp("", "placer-dev-"); err != nil {
			return err
		}
		defer func() { err = errors.Join(err, os.RemoveAll(opts.dataDir)) }()
	}
	local, err := local.Start(ctx, opts.dataDir, opts.etcdListen, opts.first.Log)
	if err != nil {
		return startFailure(ctx, err)
	}
	defer func() { err = errors.Join(err, local.Close()) }()
	config := opts.first
	for range opts.nodes {
		if _, err := local.Add(ctx, config); err != nil {
			return startFailure(ctx, err)
		}
		config.Listen, config.Gossip, config.HTTP = "", "", ""
	}

	first, export := local.Nodes[0], ""
	if first.Addr() != defaultListen {
		export = "  export PLACER_ADDR=" + first.Addr() + "\n"
	}
	_, err = fmt.Fprintf(out, `%d nodes are ready at %s, with etcd at %s.

%s  placerctl place photos/cat.jpg 2MB
  placerctl explain photos/cat.jpg
  placerctl status

Their status page is at http://%s/
Ctrl-C stops them.
`, opts.nodes, strings.Join(local.Addrs(), ","), local.Etcd.URL(), export, first.HTTPAddr())
	if err == nil {
		<-ctx.Done()
	}
	return err
}
