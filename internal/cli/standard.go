package cli

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/placer/placer/internal/cli/exit"
)

// AddHelpAndCompletion replaces cobra's own two commands, which have no
// examples, and exit with 0 for an unknown command or shell. It returns the new ones.
func AddHelpAndCompletion(root *cobra.Command) []*cobra.Command {
	root.CompletionOptions.DisableDefaultCmd = true
	help, completion := newHelpCommand(root), newCompletionCommand(root)
	root.AddCommand(completion)
	root.SetHelpCommand(help)
	return []*cobra.Command{help, completion}
}

func newCompletionCommand(root *cobra.Command) *cobra.Command {
	var bare bool
	cmd := &cobra.Command{
		Use:   "completion SHELL",
		Short: "Print a completion script for bash, zsh, fish or powershell",
		Example: fmt.Sprintf(`  source <(%s completion bash)
  %[1]s completion fish > ~/.config/fish/completions/%[1]s.fish`, root.Name()),
		Args:      Takes("SHELL"),
		ValidArgs: []string{"bash", "zsh", "fish", "powershell"},
		RunE: func(cmd *cobra.Command, args []string) error {
			switch shell, out := args[0], cmd.OutOrStdout(); {
			case shell == "bash":
				return root.GenBashCompletionV2(out, !bare)
			case shell == "fish":
				return root.GenFishCompletion(out, !bare)
			case shell == "zsh" && bare:
				return root.GenZshCompletionNoDesc(out)
			case shell == "zsh":
				return root.GenZshCompletion(out)
			case shell == "powershell" && bare:
				return root.GenPowerShellCompletion(out)
			case shell == "powershell":
				return root.GenPowerShellCompletionWithDesc(out)
			default:
				return exit.Usagef("the shell must be bash, zsh, fish or powershell, not %.80q", shell)
			}
		},
	}
	cmd.Flags().BoolVar(&bare, "no-descriptions", false, "complete names without their descriptions")
	return cmd
}

func newHelpCommand(root *cobra.Command) *cobra.Command {
	return &cobra.Command{
		Use:     "help [COMMAND...]",
		Short:   "Explain a command",
		Example: "  " + root.Name() + " help completion",
		RunE: func(_ *cobra.Command, args []string) error {
			topic, rest, err := root.Find(args)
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
