//go:build unix

package e2e

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/placer/placer/internal/test/testproc"
)

func readDoc(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(filepath.Join("..", "..", "..", path))
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

// runBlock runs the first shell block after a heading, against a new cluster.
func runBlock(t *testing.T, page, heading string) string {
	t.Helper()
	_, section, _ := strings.Cut(readDoc(t, page), heading)
	_, script, _ := strings.Cut(section, "```sh\n")
	script, _, _ = strings.Cut(script, "```")
	addr := testproc.Start(t, 2).Nodes[0].Addr
	cmd := exec.Command("bash", "-euo", "pipefail", "-c", strings.ReplaceAll(script, "127.0.0.1:7400", addr))
	cmd.Dir, cmd.Env = filepath.Dir(testproc.TempFile(t, "README.md", readDoc(t, "README.md"))), []string{
		"PLACER_ADDR=" + addr, "PATH=" + testproc.BinDir(t) + string(os.PathListSeparator) + os.Getenv("PATH"),
	}
	return testproc.Run(t, cmd).Want(0).Stdout
}

func TestTheReadmesCommands(t *testing.T) {
	t.Parallel()
	out := runBlock(t, "README.md", "## Try it")
	for _, want := range []string{"committed", "holds it", "node5"} {
		if !strings.Contains(out, want) {
			t.Errorf("no %q in:\n%s", want, out)
		}
	}
}

func TestTheGrpcurlCommands(t *testing.T) {
	t.Parallel()
	if _, err := exec.LookPath("grpcurl"); err != nil {
		t.Skip("grpcurl is not installed")
	}
	if out := runBlock(t, "docs/guide.md", "## gRPC"); !strings.Contains(out, "STATUS_RESERVED") || !strings.Contains(out, "STATE_PENDING") {
		t.Errorf("it printed:\n%s", out)
	}
}

func TestLinksInTheDocsLeadSomewhere(t *testing.T) {
	pages, _ := filepath.Glob("../../../docs/*.md")
	reference, _ := filepath.Glob("../../../docs/reference/*.md")
	pages = append(pages, reference...)
	link, notInAnchor := regexp.MustCompile(`\]\(([^):#]*)(?:#([^)]*))?\)`), regexp.MustCompile(`[^a-z0-9_ \n#-]`)
	for _, page := range append(pages, "../../../README.md", "../../../CONTRIBUTING.md") {
		page = strings.TrimPrefix(page, "../../../")
		for _, match := range link.FindAllStringSubmatch(readDoc(t, page), -1) {
			target, anchor := page, match[2]
			if match[1] != "" {
				target = filepath.Join(filepath.Dir(page), match[1])
			}
			if _, err := os.Stat(filepath.Join("..", "..", "..", target)); err != nil {
				t.Errorf("%s links to %s, which does not exist", page, target)
			} else if anchor != "" {
				text := strings.ReplaceAll(notInAnchor.ReplaceAllString(strings.ToLower(readDoc(t, target)), ""), " ", "-")
				if !strings.Contains(text, "#-"+anchor+"\n") {
					t.Errorf("%s links to #%s, which %s lacks", page, anchor, target)
				}
			}
		}
	}
}

func TestTheNamespacesCommands(t *testing.T) {
	t.Parallel()
	if out := runBlock(t, "docs/namespaces.md", "## Create and list"); !regexp.MustCompile(`backups +managed +[1-9]`).MatchString(out) {
		t.Errorf("it printed:\n%s", out)
	}
}
