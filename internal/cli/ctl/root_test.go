package ctl

import (
	"io"
	"os"
	"strings"
	"testing"

	"github.com/placer/placer/internal/cli/reference"
)

func TestEveryCommandHasHelpWithAnExample(t *testing.T) {
	reference.CheckHelp(t, newRootCommand(newSession(nil, io.Discard, io.Discard)), func(args []string) (int, string) {
		var help strings.Builder
		return Main(t.Context(), args, nil, &help, io.Discard), help.String()
	})
}

func TestTheReferenceIsCurrent(t *testing.T) {
	for _, variable := range os.Environ() {
		if name, _, _ := strings.Cut(variable, "="); strings.HasPrefix(name, "PLACER_") {
			t.Setenv(name, "") // it would show as a default
		}
	}
	reference.CheckPage(t, newRootCommand(newSession(nil, io.Discard, io.Discard)), "../../../docs/reference/placerctl.md")
}

// The node would answer none of these, so each must be refused before a call.
func TestBadUsage(t *testing.T) {
	f := startFakeNode(t)
	for line, want := range map[string]string{
		"":                                       "a command is needed",
		"locat k":                                `unknown command "locat"; did you mean locate`,
		"node":                                   "a command is needed",
		"node drian a":                           "did you mean drain",
		"help nonsense":                          "unknown command",
		"status --nonsense":                      "unknown flag: --nonsense\nSee 'placerctl status --help'",
		"status now":                             `unexpected argument "now"`,
		"status -o yaml":                         "table or json",
		"status --timeout 0":                     "positive",
		"status --timeout soon":                  "--timeout",
		"status --addr nowhere":                  "HOST:PORT",
		"status -n a/b":                          `-n "a/b"`,
		"status --namespace=":                    "namespace is empty",
		"reserve k":                              "KEY and SIZE",
		"reserve k big":                          "SIZE: .*big",
		"reserve k 300TiB":                       "limit",
		"reserve k 1 -f -":                       "either as arguments or with -f",
		"reserve -f no-such-file":                "no-such-file",
		"reserve -f .":                           "directory",
		"commit k first":                         `generation .* "first"`,
		"locate":                                 "one or more keys",
		"locate good b\x01d":                     `"b\\x01d": .*control character`,
		"explain " + strings.Repeat("k", 1025):   `"k{80}"\.\.\.: the key is 1025 bytes`,
		"delete k --unused-since 0":              "gc begin",
		"ls --state missing":                     "stored, pending or lost",
		"ls --node=":                             "node name is empty",
		"ls -n a --all-namespaces":               "not both",
		"put k":                                  "FILE is missing",
		"put k no-such-file":                     "no-such-file",
		"put k .":                                "is a directory",
		"put b\x01d -":                           "control character",
		"get b\x01d":                             "control character",
		"get k -O .":                             "is a directory",
		"get k -o json":                          "-o .* no effect without -O FILE",
		"import":                                 "-f FILE",
		"config set replicas":                    "VALUE is missing",
		"config set replicas \xff":               "UTF-8",
		"bench --batch 1,0":                      "--batch must be",
		"bench --batch 16384 --callers 65":       "times --callers",
		"bench --callers -1":                     "--callers must be",
		"bench --duration 0":                     "--duration must be",
		"bench --keys 0":                         "--keys must be",
		"completion csh":                         "bash, zsh",
		"node set a":                             "--capacity, --zone",
		"node set a --capacity 0":                "--capacity: capacity must be",
		"rebalance plan --add a":                 "NAME:CAPACITY",
		"rebalance plan --add a:big":             `--add "a:big"`,
		"rebalance plan --add :1TB":              "node name is empty",
		"rebalance wait --exec=":                 "--exec needs",
		"mover":                                  "--exec needs",
		"mover --exec true --batch 0":            "--batch must be",
		"lost k":                                 "--node",
		"delete -f a -f b":                       `-f \(--file\) takes one value`,
		"ls -n a -n b":                           `-n \(--namespace\) takes one value`,
		"lost k --node a --node b":               "--node takes one value",
		"rebalance wait --batch 5":               "--exec needs",
		"sim cluster -n a":                       "-n .* no effect without -f",
		"sim cluster --nodes 4x1TB:a --zones 2":  "--zones has no effect",
		"sim cluster --schemes ring --bound 2":   "--bound has no effect",
		"sim cluster --schemes ring --choices 3": "--choices has no effect",
		"fsck --repair --node a":                 "both --node",
		"fsck --deep --node a -f -":              "does not go with",
		"fsck --node a -f - --force":             "no effect",
	} {
		r := f.run(t, "", strings.Fields(line)...)
		if r.want(t, 2, want); r.stdout != "" {
			t.Errorf("%q wrote %q to stdout", line, r.stdout)
		}
	}
}
