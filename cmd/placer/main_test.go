package main

import (
	"io"
	"strings"
	"testing"

	"github.com/placer/placer/internal/reference"
)

func TestEveryCommandHasHelpWithAnExample(t *testing.T) {
	reference.CheckHelp(t, newRootCommand(), func(args []string) (int, string) {
		var help strings.Builder
		return run(t.Context(), args, &help, io.Discard), help.String()
	})
}

func TestTheReferenceIsCurrent(t *testing.T) {
	reference.CheckPage(t, newRootCommand(), "../../docs/reference/placer.md")
}

func TestBadUsage(t *testing.T) {
	for line, want := range map[string]string{
		"sreve":         "serve",
		"serve now":     `unexpected argument "now"`,
		"secrets":       "a command is needed",
		"secrets inti":  "did you mean init",
		"secrets init":  "DIR is missing\nSee 'placer secrets init --help'",
		"help nonsense": "unknown command",
		"completion sh": "bash, zsh",
	} {
		var stdout, stderr strings.Builder
		if code := run(t.Context(), strings.Fields(line), &stdout, &stderr); code != 2 || stdout.Len() > 0 || !strings.Contains(stderr.String(), want) {
			t.Errorf("%s: exit code %d, stdout %q, stderr %q; want 2 and %q", line, code, &stdout, &stderr, want)
		}
	}
}
