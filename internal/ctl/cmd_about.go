package ctl

import (
	"runtime"

	"github.com/spf13/cobra"

	"github.com/placer/placer/internal/buildinfo"
	"github.com/placer/placer/internal/exit"
)

type versionJSON struct {
	Version string `json:"version"`
	Go      string `json:"go"`
}

func newVersionCommand(s *session) *cobra.Command {
	return &cobra.Command{
		Use:     "version",
		Short:   "Print placerctl's version",
		Example: `  placerctl version`,
		Args:    takes(),
		RunE: func(*cobra.Command, []string) error {
			if s.json() {
				return writeJSON(s.stdout, versionJSON{buildinfo.Version(), runtime.Version()})
			}
			s.printf("placerctl %s", buildinfo.Version())
			return nil
		},
	}
}

func newCompletionCommand(s *session) *cobra.Command {
	return &cobra.Command{
		Use:   "completion SHELL",
		Short: "Print a completion script for bash, zsh, fish or powershell",
		Example: `  source <(placerctl completion bash)
  placerctl completion fish > ~/.config/fish/completions/placerctl.fish`,
		Args:      takes("SHELL"),
		ValidArgs: []string{"bash", "zsh", "fish", "powershell"},
		RunE: func(cmd *cobra.Command, args []string) error {
			switch root := cmd.Root(); args[0] {
			case "bash":
				return root.GenBashCompletionV2(s.stdout, true)
			case "zsh":
				return root.GenZshCompletion(s.stdout)
			case "fish":
				return root.GenFishCompletion(s.stdout, true)
			case "powershell":
				return root.GenPowerShellCompletionWithDesc(s.stdout)
			default:
				return exit.Usagef("the shell must be bash, zsh, fish or powershell, not %s", excerpt(args[0]))
			}
		},
	}
}

// newHelpCommand replaces cobra's, which exits with 0 for an unknown command.
func newHelpCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "help [COMMAND...]",
		Short:   "Explain a command",
		Example: `  placerctl help config set`,
		RunE: func(cmd *cobra.Command, args []string) error {
			topic, rest, err := cmd.Root().Find(args)
			if err != nil {
				return exit.Usagef("%w", err)
			}
			if len(rest) > 0 {
				return unknownCommand(topic, rest[0])
			}
			topic.InitDefaultHelpFlag()
			return topic.Help()
		},
	}
}
