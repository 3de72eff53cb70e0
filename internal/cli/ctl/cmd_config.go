package ctl

import (
	"context"
	"unicode/utf8"

	"github.com/spf13/cobra"

	"github.com/placer/placer/internal/cli"
	"github.com/placer/placer/internal/cli/exit"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

type settingJSON struct {
	Name        string `json:"name"`
	Value       string `json:"value"`
	Automatic   bool   `json:"automatic"`
	Fixed       bool   `json:"fixed"`
	Description string `json:"description"`
}

func newConfigCommand(s *session) *cobra.Command {
	get := &cobra.Command{
		Use:   "get [KEY]",
		Short: "Show all settings with their meaning, or the value of one",
		Example: `  placerctl config get
  placerctl config get replicas`,
		Args: cli.Takes("[KEY]"),
		RunE: s.withClient(func(cmd *cobra.Command, args []string) error {
			return runConfigGet(cmd.Context(), s, append(args, "")[0])
		}),
	}
	var agreed consent
	set := &cobra.Command{
		Use:   "set KEY VALUE",
		Short: "Change a setting for the whole cluster",
		Long: `Change a setting for the whole cluster.

Lowering replicas drops copies in every namespace that has no replicas of its own.
So it states the cost and asks on a terminal, and elsewhere needs --yes. Setting
replicas to their present number, or a lower one, also drops the copies that were
imported beyond them in those namespaces.`,
		Example: `  placerctl config set replicas 3
  placerctl config set down-after 30m`,
		Args: cli.Takes("KEY", "VALUE"),
		RunE: s.withClient(func(cmd *cobra.Command, args []string) error {
			return runConfigSet(cmd.Context(), s, args[0], args[1], agreed)
		}),
	}
	agreed.addFlag(set)
	return cli.Group("config", "Read and change the cluster's settings", get, set)
}

func runConfigGet(ctx context.Context, s *session, name string) error {
	if err := checkUTF8(name); err != nil {
		return err
	}
	answer, err := s.placer.GetConfig(ctx, &placerv1.GetConfigRequest{Name: name})
	if err != nil {
		return err
	}
	if name != "" && !s.json() && len(answer.GetSettings()) == 1 {
		s.printf("%s", answer.GetSettings()[0].GetValue())
		return nil
	}
	return printSettings(s, answer.GetSettings()...)
}

func runConfigSet(ctx context.Context, s *session, name, value string, agreed consent) error {
	if err := checkUTF8(name, value); err != nil {
		return err
	}
	change := &placerv1.SetConfigRequest{Name: name, Value: value}
	if err := agreed.obtainFor(ctx, s, func() (string, error) { return settingCost(ctx, s, change) }); err != nil {
		return err
	}
	answer, err := s.placer.SetConfig(ctx, change)
	if err != nil {
		return err
	}
	return printSettings(s, answer.GetSetting())
}

// checkUTF8 names text that gRPC would refuse as if the cluster had failed.
func checkUTF8(args ...string) error {
	for _, arg := range args {
		if !utf8.ValidString(arg) {
			return exit.Usagef("argument %s is not valid UTF-8", excerpt(arg))
		}
	}
	return nil
}

func printSettings(s *session, settings ...*placerv1.Setting) error {
	if s.json() {
		for _, v := range settings {
			if err := writeJSON(s.stdout, settingJSON{v.GetName(), v.GetValue(), v.GetAutomatic(), v.GetFixed(), v.GetDescription()}); err != nil {
				return err
			}
		}
		return nil
	}
	out := s.newRows("name", "value", "fixed", "description")
	for _, v := range settings {
		out.name(v.GetName())
		if v.GetAutomatic() {
			out.prose(v.GetValue() + " (auto)")
		} else {
			out.prose(v.GetValue())
		}
		out.name(yesNo(v.GetFixed()))
		out.prose(v.GetDescription())
		out.end()
	}
	return out.flush()
}
