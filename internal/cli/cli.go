// Package cli has what placer and placerctl share as programs. Bad usage is always
// named, and never ends in exit code 0.
package cli

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"runtime"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/placer/placer/internal/cli/exit"
)

// Main runs a program with a context that a signal ends, and exits with its code.
func Main(run func(context.Context) int) {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second signal ends the process at once

	// Batches make much garbage on a small heap. These pages are never touched;
	// they space out collections without multiplying a large heap.
	heapFloor := make([]byte, 64<<20)
	code := run(ctx)
	runtime.KeepAlive(heapFloor)
	os.Exit(code)
}

// Group returns a command that only holds others. Left to itself, cobra
// answers a misspelt subcommand with help and exit code 0.
func Group(name, short string, commands ...*cobra.Command) *cobra.Command {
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
	// A group is runnable only so that it can refuse to run.
	group.SetUsageTemplate(strings.Replace(group.UsageTemplate(), "{{if .Runnable}}", "{{if not .HasSubCommands}}", 1))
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

// Takes accepts the named arguments. Those in brackets are optional.
func Takes(names ...string) cobra.PositionalArgs {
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
