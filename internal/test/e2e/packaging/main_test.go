//go:build packaging && linux

package packaging

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"github.com/placer/placer/internal/test/testproc"
)

const version = "1.2.3-rc1"

// The checkout, what the release command made of it, and the archive's content.
var checkout, dist, unpacked string

// goFlags replace the release's -trimpath, which would compile everything once more.
var goFlags = "GOFLAGS=" + os.Getenv("GOFLAGS")

func TestMain(m *testing.M) {
	checkout, dist = testproc.Must(filepath.Abs("../../../..")), testproc.Must(os.MkdirTemp("", "placer-dist"))
	unpacked = filepath.Join(dist, "placer_"+version+"_linux_"+runtime.GOARCH)
	release := exec.Command("sh", "-ec", `deploy/release/build.sh "$1"; tar -C "$DIST" -xf "$2.tar.gz"`, "sh", "linux/"+runtime.GOARCH, unpacked)
	release.Dir, release.Env, release.Stderr = checkout, append(os.Environ(), "DIST="+dist, "VERSION=v"+version, goFlags), os.Stderr
	code := 1
	err := errors.Join(release.Run(), os.Setenv("PLACER_TEST_BIN", unpacked))
	if err == nil {
		code = m.Run()
	}
	if err = errors.Join(err, os.RemoveAll(dist)); err != nil {
		fmt.Fprintln(os.Stderr, "the release:", err)
	}
	os.Exit(code)
}

// need takes the names of programs, and "root".
func need(t *testing.T, things ...string) {
	t.Helper()
	for _, thing := range things {
		if _, err := exec.LookPath(thing); err == nil || thing == "root" && os.Geteuid() == 0 {
			continue
		}
		if os.Getenv("PLACER_TEST_NO_SKIP") != "" {
			t.Fatalf("this test needs %s", thing)
		}
		t.Skipf("this test needs %s; .ci/run shows where the programs come from", thing)
	}
}

// run returns what a command printed, which must succeed.
func run(t *testing.T, command ...string) string {
	t.Helper()
	return runIn(t, "", nil, command...)
}

func runIn(t *testing.T, dir string, env []string, command ...string) string {
	t.Helper()
	cmd := exec.Command(command[0], command[1:]...)
	cmd.Dir, cmd.Env = dir, env
	return strings.TrimSpace(testproc.Run(t, cmd).Want(0).Stdout)
}

func write(t *testing.T, path string, data []byte) {
	t.Helper()
	testproc.Check(t, os.MkdirAll(filepath.Dir(path), 0o755), os.WriteFile(path, data, 0o644))
}

func wantIn(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("want %q in:\n%s", part, text)
		}
	}
}

// makeSecrets returns the folder of "placer secrets init".
func makeSecrets(t *testing.T, flags ...string) string {
	dir := t.TempDir()
	run(t, append([]string{filepath.Join(unpacked, "placer"), "secrets", "init", dir}, flags...)...)
	return dir
}
