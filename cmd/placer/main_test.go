package main

import (
	"io"
	"net"
	"path/filepath"
	"strings"
	"testing"

	"github.com/placer/placer/internal/cli/reference"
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

func TestAFailedStartSaysWhatToDo(t *testing.T) {
	taken, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = taken.Close() }()
	dir := t.TempDir()
	if code := run(t.Context(), []string{"secrets", "init", dir}, io.Discard, t.Output()); code != 0 {
		t.Fatalf("exit code %d", code)
	}
	for want, args := range map[string][]string{
		"Stop what has that port":            {"dev", "--etcd-listen", taken.Addr().String()},
		"pass " + filepath.Join(dir, "node"): {"serve", "--data-dir", t.TempDir(), "--secrets", dir},
	} {
		var stderr strings.Builder
		if code := run(t.Context(), args, io.Discard, &stderr); code != 2 || !strings.Contains(stderr.String(), want) {
			t.Errorf("%q: exit code %d and %q, want 2 and %q", args, code, &stderr, want)
		}
	}
}
