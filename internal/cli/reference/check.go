package reference

import (
	"flag"
	"os"
	"strings"
	"testing"

	"github.com/spf13/cobra"
)

var update = flag.Bool("update", false, "write the reference page, instead of comparing with it")

// CheckPage fails a test unless the page at path describes the program as it
// is now. With the flag -update, it writes the page.
func CheckPage(t *testing.T, root *cobra.Command, path string) {
	t.Helper()
	want := commandsPage(root)
	if *update {
		if err := os.WriteFile(path, []byte(want), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	if got, err := os.ReadFile(path); err != nil || string(got) != want {
		t.Errorf("%s is stale (%v); run: go generate ./internal/cli/reference", path, err)
	}
}

// CheckHelp fails a test unless every command answers --help with a summary
// and an example of itself. run runs the program, and returns its exit code and stdout.
func CheckHelp(t *testing.T, cmd *cobra.Command, run func(args []string) (int, string)) {
	t.Helper()
	code, help := run(append(strings.Fields(cmd.CommandPath())[1:], "--help"))
	if code != 0 || cmd.Short == "" {
		t.Errorf("%s: exit code %d, summary %q", cmd.CommandPath(), code, cmd.Short)
	}
	_, examples, _ := strings.Cut(help, "Examples:\n")
	examples, _, _ = strings.Cut(examples, "\n\n")
	if !strings.Contains(examples, cmd.CommandPath()) {
		t.Errorf("%s has no example of itself", cmd.CommandPath())
	}
	// Cobra adds these only when it runs.
	if !cmd.HasParent() {
		cmd.InitDefaultHelpCmd()
		cmd.InitDefaultCompletionCmd()
	}
	for _, sub := range cmd.Commands() {
		CheckHelp(t, sub, run)
	}
}
