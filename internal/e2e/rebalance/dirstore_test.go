//go:build unix

package rebalance

import (
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/placer/placer/internal/testproc"
)

// TestThePythonExample runs the script in the example's README, and then looks at the files.
func TestThePythonExample(t *testing.T) {
	for _, program := range []string{"python3", "jq"} {
		if _, err := exec.LookPath(program); err != nil {
			t.Skip(err)
		}
	}
	r := newRig(t, 2, plain(4)...)
	readme, err := os.ReadFile("../../../examples/dirstore/README.md")
	r.must(err)
	_, script, _ := strings.Cut(string(readme), "```sh\n")
	script, _, _ = strings.Cut(script, "```")
	drain, collect, found := strings.Cut(script, "$writer rm")
	if !found {
		t.Fatalf("the README's script has changed: %q", script)
	}
	const audit = `
for n in $(ls "$root"); do
	$writer inventory "$n" | placerctl -n dirstore fsck --node "$n" -f - >&2
	echo "files $n $($writer inventory "$n" | wc -l | tr -d ' ')"
done
`
	cmd := exec.Command("bash", "-euo", "pipefail", "-c", drain+audit+"$writer rm"+collect+audit)
	cmd.Dir = "../../.."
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
