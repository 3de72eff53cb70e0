// Command placer runs a node of a placer cluster, a local cluster, or a demonstration.
package main

import (
	"context"
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"

	"github.com/placer/placer/internal/cli"
	"github.com/placer/placer/internal/cli/exit"
	"github.com/placer/placer/internal/host"
)

func main() {
	cli.Main(func(ctx context.Context) int { return run(ctx, os.Args[1:], os.Stdout, os.Stderr) })
}

func newRootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:   "placer",
		Short: "Decide which storage nodes hold each object, remember it, and keep the nodes equally full",
		Example: `  placer demo    # store real files on a local cluster
  placer dev     # a local cluster to try placerctl on
  placer serve --data-dir /var/lib/placer --etcd http://etcd1:2379`,
		Version:       host.Version(),
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	root.SetVersionTemplate("placer {{.Version}}\n")
	root.AddCommand(newServeCommand(), newDevCommand(), newDemoCommand(), newSecretsCommand(), newVersionCommand())
	cli.AddHelpAndCompletion(root)
	return root
}

func run(ctx context.Context, args []string, stdout, stderr io.Writer) int {
	root, parsed := newRootCommand(), false
	root.PersistentPreRun = func(*cobra.Command, []string) { parsed = true }
	root.SetArgs(append([]string{}, args...))
	root.SetOut(stdout)
	root.SetErr(stderr)

	cmd, err := root.ExecuteContextC(ctx)
	if err != nil && !parsed {
		err = exit.Usagef("%w\nSee '%s --help'.", err, cmd.CommandPath())
	}
	if err != nil {
		_, _ = fmt.Fprintln(stderr, "placer:", err) // there is nowhere else to report
	}
	return exit.Code(err)
}

func newVersionCommand() *cobra.Command {
	return &cobra.Command{
		Use: "version", Short: "Print the version", Example: "  placer version", Args: cli.Takes(),
		RunE: func(cmd *cobra.Command, _ []string) error {
			_, err := fmt.Fprintln(cmd.OutOrStdout(), "placer", host.Version())
			return err
		},
	}
}
