// Package ctl holds the commands of placerctl. Each is a constructor, its
// options and a run function.
package ctl

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/placer/placer/internal/buildinfo"
	"github.com/placer/placer/internal/exit"
	"github.com/placer/placer/placement"
)

const defaultAddr = "127.0.0.1:7400"

// Main runs placerctl with args, which leave out the program's name, and
// returns its exit code. Calls share nothing, so several may run at once.
func Main(ctx context.Context, args []string, stdin io.Reader, stdout, stderr io.Writer) int {
	s := newSession(stdin, stdout, stderr)
	defer s.close()
	root := newRootCommand(s)
	root.SetArgs(append([]string{}, args...)) // given nil, cobra would read os.Args
	cmd, err := root.ExecuteContextC(ctx)
	if err != nil && !s.parsed {
		err = exit.Usagef("%w\nSee '%s --help'.", err, cmd.CommandPath())
	}
	if err == nil {
		err = s.stdout.failure() // cobra overlooks a failed write of help
	}
	code := exit.Code(err)
	if err != nil && code != exit.ClosedPipe {
		message := err.Error()
		if code == exit.Interrupted {
			message = strings.Replace(message, context.Canceled.Error(), "interrupted", 1)
		}
		s.notef("%s", message)
	}
	return code
}

func newRootCommand(s *session) *cobra.Command {
	root := newGroup("placerctl", "Place objects in a placer cluster, find them, and operate the cluster")
	root.Long = root.Short + `.

Results go to stdout, and messages to stderr. Exit codes: 0 done; 1 a key is
missing, stale or in conflict, a check failed, or a wait is blocked; 2 bad usage
or input; 3 the cluster is unavailable or full; 4 the credentials were refused.`
	root.Example = `  placerctl reserve -f chunks.txt > reserved.txt   # then upload the chunks
  placerctl commit -f reserved.txt
  placerctl locate photos/cat.jpg
  placerctl status`
	root.Version = buildinfo.Version()
	root.SetVersionTemplate("placerctl {{.Version}}\n")
	// A group is runnable only so that it can refuse to run.
	root.SetUsageTemplate(strings.Replace(root.UsageTemplate(), "{{if .Runnable}}", "{{if not .HasSubCommands}}", 1))
	root.SilenceErrors, root.SilenceUsage = true, true
	root.CompletionOptions.DisableDefaultCmd = true
	root.SetOut(s.stdout)
	root.SetErr(s.stderr)
	root.PersistentPreRunE = func(cmd *cobra.Command, _ []string) error { return s.checkFlags(cmd) }

	flags := root.PersistentFlags()
	flags.StringVar(&s.addr, "addr", cmp.Or(os.Getenv("PLACER_ADDR"), defaultAddr), "any nodes, as `HOST:PORT[,...]`; also PLACER_ADDR")
	flags.StringVarP(&s.namespace, "namespace", "n", string(placement.DefaultNamespace), "the `NAMESPACE` of the keys")
	flags.StringVarP(&s.output, "output", "o", "table", "the `FORMAT` of results: table, or json for an object a line")
	flags.DurationVar(&s.timeout, "timeout", 10*time.Second, "how long each call to the cluster may take")
	s.credentials.addFlags(flags)
	completeFlag(root, "output", "table", "json")

	addSection(root, "Objects:",
		newReserveCommand(s), newCommitCommand(s), newPlaceCommand(s), newDeleteCommand(s), newLocateCommand(s),
		newCandidatesCommand(s), newExplainCommand(s), newLsCommand(s), newImportCommand(s), newGCCommand(s))
	addSection(root, "Files:", newFileCommand(s))
	addSection(root, "Cluster:",
		newStatusCommand(s), newConfigCommand(s), newNodeCommand(s), newRebalanceCommand(s), newMoverCommand(s),
		newLostCommand(s), newFsckCommand(s), newRecoverCommand(s), newBenchCommand(s))
	root.AddCommand(newSimCommand(s), newVersionCommand(s), newCompletionCommand(s))
	root.SetHelpCommand(newHelpCommand())
	return root
}

func addSection(root *cobra.Command, title string, commands ...*cobra.Command) {
	root.AddGroup(&cobra.Group{ID: title, Title: title})
	for _, cmd := range commands {
		cmd.GroupID = title
	}
	root.AddCommand(commands...)
}

// newGroup returns a command that only holds others. Left to itself, cobra
// answers a misspelt subcommand with help and exit code 0.
func newGroup(name, short string, commands ...*cobra.Command) *cobra.Command {
	group := &cobra.Command{
		Use: name, Short: short, SuggestionsMinimumDistance: 2,
		Args: func(cmd *cobra.Command, args []string) error {
			if len(args) == 0 {
				return nil
			}
			return unknownCommand(cmd, args[0])
		},
		RunE: func(cmd *cobra.Command, _ []string) error {
			return exit.Usagef("a command is needed\n\n%s", strings.TrimSpace(cmd.UsageString()))
		},
	}
	var examples []string
	for _, cmd := range commands {
		first, _, _ := strings.Cut(cmd.Example, "\n")
		examples = append(examples, first)
	}
	group.Example = strings.Join(examples, "\n")
	group.AddCommand(commands...)
	return group
}

func unknownCommand(parent *cobra.Command, name string) error {
	hint := ""
	if near := parent.SuggestionsFor(name); len(near) > 0 {
		hint = fmt.Sprintf("; did you mean %s?", strings.Join(near, " or "))
	}
	return exit.Usagef("unknown command %q%s", name, hint)
}

// takes accepts the named arguments. Those in brackets are optional.
func takes(names ...string) cobra.PositionalArgs {
	return func(_ *cobra.Command, args []string) error {
		if len(args) > len(names) {
			return fmt.Errorf("unexpected argument %q", args[len(names)])
		}
		if len(args) < len(names) && !strings.HasPrefix(names[len(args)], "[") {
			return fmt.Errorf("%s is missing", names[len(args)])
		}
		return nil
	}
}

func completeFlag(cmd *cobra.Command, flag string, values ...string) {
	if err := cmd.RegisterFlagCompletionFunc(flag, cobra.FixedCompletions(values, cobra.ShellCompDirectiveNoFileComp)); err != nil {
		panic(err) // the flag's name is misspelt
	}
}
