package ctl

import (
	"io"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// These name commands and groups, apart from the annotations that they check.
var (
	commandsWithNamespace = []string{
		"reserve", "commit", "place", "delete", "locate", "candidates", "explain", "ls", "import", "gc", "put", "get",
		"file", "lost", "fsck", "bench", "sim cluster", "rebalance plan",
	}
	commandsWithoutCluster = []string{"sim", "version", "completion", "help"}
	commandsWithoutFormat  = []string{"file get", "completion", "help"}
)

func leafCommands(cmd *cobra.Command) (leaves []string) {
	if !cmd.HasSubCommands() {
		return []string{strings.TrimPrefix(cmd.CommandPath(), "placerctl ")}
	}
	for _, sub := range cmd.Commands() {
		leaves = append(leaves, leafCommands(sub)...)
	}
	return leaves
}

// parseOnly runs a command line up to where the command's own work would begin.
func parseOnly(t *testing.T, args ...string) error {
	s := newSession(nil, io.Discard, io.Discard)
	s.args = args
	root := newRootCommand(s)
	root.InitDefaultHelpCmd()
	cmd, _, err := root.Find(args)
	if err != nil {
		t.Fatal(err)
	}
	cmd.Args, cmd.RunE = nil, func(*cobra.Command, []string) error { return nil }
	root.SetArgs(args)
	return root.ExecuteContext(t.Context())
}

func TestEveryCommandUsesOrRefusesEachGlobalFlag(t *testing.T) {
	root := newRootCommand(newSession(nil, io.Discard, io.Discard))
	root.InitDefaultHelpCmd()
	values := map[string]string{"output": "json", "timeout": "1s", "tls": "true"}
	for _, path := range leafCommands(root) {
		isAmong := func(names []string) bool {
			return slices.ContainsFunc(names, func(name string) bool { return strings.HasPrefix(path+" ", name+" ") })
		}
		var help strings.Builder
		Main(t.Context(), append(strings.Fields(path), "--help"), nil, &help, io.Discard)
		_, globalHelp, _ := strings.Cut(help.String(), "Global Flags:")

		root.PersistentFlags().VisitAll(func(flag *pflag.Flag) {
			used := !isAmong(commandsWithoutCluster)
			switch flag.Name {
			case "namespace":
				used = isAmong(commandsWithNamespace)
			case "output":
				used = !isAmong(commandsWithoutFormat)
			}
			value, special := values[flag.Name]
			if !special {
				value = "x"
			}
			err := parseOnly(t, append(strings.Fields(path), "--"+flag.Name+"="+value)...)
			if used && err != nil || !used && (err == nil || !strings.Contains(err.Error(), "--"+flag.Name)) {
				t.Errorf("%s --%s: got %v, and its use is %v", path, flag.Name, err, used)
			}
			if offered := strings.Contains(globalHelp, "--"+flag.Name+" "); offered != used {
				t.Errorf("%s --%s: its place in the help is %v, and its use is %v", path, flag.Name, offered, used)
			}
		})
	}
}

func TestDefaultsAndOverridesAreNotRefused(t *testing.T) {
	t.Setenv("PLACER_ADDR", "127.0.0.1:1")
	t.Setenv("PLACER_TLS_CA", "ca.crt")
	for _, line := range []string{
		"version", "status --timeout 1s --timeout 2s", "ls -n a -n a", "rebalance plan --drain a --drain b", "locate -- -n a -n b",
	} {
		if err := parseOnly(t, strings.Fields(line)...); err != nil {
			t.Errorf("%s: %v", line, err)
		}
	}
}
