//go:build unix && long

package rebalance

import (
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/placer/placer/internal/test/testproc"
)

// TestThePythonExample runs the script in the example's README, and then looks at the files.
func TestThePythonExample(t *testing.T) {
	for _, program := range []string{"python3", "jq"} {
		if _, err := exec.LookPath(program); err != nil {
			t.Skip(err)
		}
	}
	r := newRig(t, 2, plain(4)...)
	readme, err := os.ReadFile("../../../../examples/dirstore/README.md")
	r.Check(err)
	_, script, _ := strings.Cut(string(readme), "```sh\n")
	script, _, _ = strings.Cut(script, "```")
	// A smaller file than the README's spares the test some thousands of syncs.
	content, file := make([]byte, 2<<20), filepath.Join(t.TempDir(), "file")
	_, _ = rand.NewChaCha8([32]byte{}).Read(content) // it cannot fail
	r.Check(os.WriteFile(file, content, 0o600))
	script = strings.ReplaceAll(script, "$(command -v placerctl)", file)
	drain, collect, found := strings.Cut(script, "$writer rm")
	if !found {
		t.Fatalf("the README's script has changed: %q", script)
	}
	const audit = `
for n in $(ls "$root"); do
	listed=$($writer inventory "$n")
	echo "$listed" | placerctl -n dirstore fsck --node "$n" -f - >&2
	echo "files $n ${#listed}"
done
`
	cmd := exec.Command("bash", "-euo", "pipefail", "-c", drain+audit+"$writer rm"+collect+audit)
	cmd.Dir = "../../../.."
	cmd.Env = []string{
		"PATH=" + testproc.BinDir(t) + ":" + os.Getenv("PATH"), "PLACER_ADDR=" + strings.Join(r.Addrs(), ","),
		"TMPDIR=" + t.TempDir(), "PYTHONDONTWRITEBYTECODE=1",
	}
	var empty []bool
	out := testproc.Run(t, cmd).Want(0).Stdout
	for line := range strings.Lines(out) {
		if strings.HasPrefix(line, "files ") {
			empty = append(empty, strings.HasSuffix(line, " 0\n"))
		}
	}
	if want := []bool{true, false, false, false, true, true, true, true}; !slices.Equal(empty, want) {
		t.Errorf("want node1 empty after its drain, and all after the collection:\n%s", out)
	}
}
