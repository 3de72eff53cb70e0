package ctl

import (
	"fmt"
	"slices"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/placer/placer/internal/cli/exit"
)

// A command's annotations say which global flags it uses, and hold for the
// commands below it too. Without any, it uses all of them but -n.
const (
	usesNamespace = "uses-namespace"
	usesNoCluster = "uses-no-cluster"
	usesNoFormat  = "uses-no-format"
)

// annotate gives a command the annotations, and returns it.
func annotate(cmd *cobra.Command, annotations ...string) *cobra.Command {
	if cmd.Annotations == nil {
		cmd.Annotations = map[string]string{}
	}
	for _, name := range annotations {
		cmd.Annotations[name] = "true"
	}
	return cmd
}

func isAnnotated(cmd *cobra.Command, name string) bool {
	return cmd != nil && (cmd.Annotations[name] != "" || isAnnotated(cmd.Parent(), name))
}

// whyUnused says why a command has no use for a flag, or returns "" if it has one.
func whyUnused(cmd *cobra.Command, flag *pflag.Flag) string {
	switch {
	case cmd.HasSubCommands() || cmd.Root().PersistentFlags().Lookup(flag.Name) != flag:
		return ""
	case flag.Name == "namespace":
		if !isAnnotated(cmd, usesNamespace) {
			return "it is not limited to a namespace"
		}
	case flag.Name == "output":
		if isAnnotated(cmd, usesNoFormat) {
			return "its output has only one format"
		}
	case isAnnotated(cmd, usesNoCluster):
		return "it does not call a cluster"
	}
	return ""
}

// refuseUnusedFlags fails if the command line has a global flag that the command would ignore.
func refuseUnusedFlags(cmd *cobra.Command) (err error) {
	cmd.Flags().Visit(func(flag *pflag.Flag) {
		if why := whyUnused(cmd, flag); why != "" && err == nil {
			err = fmt.Errorf("'%s' does not take %s, because %s", cmd.CommandPath(), flagName(flag), why)
		}
	})
	return err
}

// refuseRepeatedFlags fails if a flag that holds one value is given two, since
// the first would be ignored. Global flags other than -n are exempt, so that a
// command line can override what an alias sets.
func refuseRepeatedFlags(cmd *cobra.Command, args []string) error {
	if cmd.DisableFlagParsing {
		return nil
	}
	flags := pflag.NewFlagSet("", pflag.ContinueOnError)
	flags.AddFlagSet(cmd.Flags())
	given := map[string]string{}
	return flags.ParseAll(args, func(flag *pflag.Flag, value string) error {
		_, isList := flag.Value.(pflag.SliceValue)
		mayOverride := flag.Name != "namespace" && cmd.Root().PersistentFlags().Lookup(flag.Name) == flag
		if first, repeated := given[flag.Name]; repeated && first != value && !isList && !mayOverride {
			return fmt.Errorf("%s takes one value, but is given both %s and %s", flagName(flag), excerpt(first), excerpt(value))
		}
		given[flag.Name] = value
		return nil
	})
}

// refuseFlags fails if the command line has any of the named flags. The reason continues "has no effect".
func refuseFlags(cmd *cobra.Command, reason string, names ...string) error {
	i := slices.IndexFunc(names, cmd.Flags().Changed)
	if i < 0 {
		return nil
	}
	return exit.Usagef("%s has no effect %s", flagName(cmd.Flag(names[i])), reason)
}

// hideUnusedFlags keeps each command's help from offering flags that it refuses.
func hideUnusedFlags(root *cobra.Command) {
	showHelp := root.HelpFunc()
	root.SetHelpFunc(func(cmd *cobra.Command, args []string) {
		root.PersistentFlags().VisitAll(func(flag *pflag.Flag) { flag.Hidden = whyUnused(cmd, flag) != "" })
		showHelp(cmd, args)
	})
}

func flagName(flag *pflag.Flag) string {
	if flag.Shorthand != "" {
		return fmt.Sprintf("-%s (--%s)", flag.Shorthand, flag.Name)
	}
	return "--" + flag.Name
}
