//go:build unix

package api_test

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/auth/secrets"
	"github.com/placer/placer/internal/cli/ctl"
	"github.com/placer/placer/internal/node"
	"github.com/placer/placer/internal/test/await"
	"github.com/placer/placer/internal/test/testcluster"
	"github.com/placer/placer/internal/test/teststore"
	"github.com/placer/placer/placement"
)

// terminal runs placerctl against one node.
type terminal struct {
	*testing.T
	flags []string
}

func terminalAt(t *testing.T, n *node.Node, flags ...string) terminal {
	return terminal{t, append(flags, "--addr", n.Addr(), "--timeout", "90s")}
}

func (t terminal) feed(stdin io.Reader, command string) string {
	t.Helper()
	var stdout, stderr bytes.Buffer
	if code := ctl.Main(t.Context(), append(strings.Fields(command), t.flags...), stdin, &stdout, &stderr); code != 0 {
		t.Fatalf("%s exits %d:\n%s%s", command, code, &stdout, &stderr)
	}
	return stdout.String()
}

func (t terminal) run(command string) string {
	t.Helper()
	return t.feed(nil, command)
}

func (t terminal) decode(command string, into any) {
	t.Helper()
	if err := json.Unmarshal([]byte(t.run("-o json "+command)), into); err != nil {
		t.Fatal(err)
	}
}

// await waits until a command's output matches each pattern, except that it must not match one that starts with "!".
func (t terminal) await(command string, patterns ...string) {
	t.Helper()
	await.Until(t, func() error {
		out := t.run(command)
		for _, pattern := range patterns {
			if expression, unwanted := strings.CutPrefix(pattern, "!"); regexp.MustCompile(expression).MatchString(out) == unwanted {
				return fmt.Errorf("%s does not meet %q:\n%s", command, pattern, out)
			}
		}
		return nil
	})
}

func (t terminal) candidates(key string) []string {
	t.Helper()
	var answer struct{ Candidates []string }
	t.decode("candidates "+key, &answer)
	return answer.Candidates
}

// moverFunc does the same for every task.
type moverFunc func(context.Context) error

func (f moverFunc) Move(ctx context.Context, tasks []client.Task) []error {
	return slices.Repeat([]error{f(ctx)}, len(tasks))
}

func TestExplainClaimsOnlyWhatTheRecordShows(t *testing.T) {
	t.Parallel()
	cluster := testcluster.Start(t, 3, node.Config{Partitions: 4})
	c, term, ctx := cluster.Client(), terminalAt(t, cluster.Nodes[0]), t.Context()
	const history = "!passed over|was placed|was imported|better choice"
	importOn := func(key string, size uint64, holder string) {
		must(c.Import(ctx, "", []client.Holding{{Key: key, Size: size, Nodes: []string{holder}}}, client.ImportOptions{}))
	}

	both := term.candidates("a")
	term.await("explain a", "State +missing", both[1]+" .*as full as "+both[0]+", and a tie goes", "!fuller|Hint")

	// The loads differ by a byte, which the figures do not show.
	for _, name := range []string{"node1", "node2", "node3"} {
		importOn("ballast-"+name, 100<<30, name)
	}
	importOn("byte", 1, both[1])
	term.await("explain a", both[1]+" .* 9.8% .*about as full as "+both[0], "!fuller")

	term.run("reserve a 0")
	term.await("explain a", "State +pending", "Reserved +node", "is reserved for it", "!holds it|Holders")

	stranger := slices.DeleteFunc([]string{"node1", "node2", "node3"}, func(n string) bool { return slices.Contains(term.candidates("b"), n) })[0]
	importOn("b", 10, stranger)
	term.await("explain b", stranger+" .*its copy is unconfirmed; it is not a candidate", history, "!holds it|fuller")
	term.await("-o json explain b", `"trust":"unconfirmed"`)
	must(c.ConfirmCopies(ctx, "", stranger, []string{"b"}, client.ConfirmOptions{}))
	term.await("explain b", stranger+" .*holds it; it is not a candidate", history)

	must(c.ReportLost(ctx, "", stranger, []string{"b"}))
	term.await("explain b", "State +lost", "Problem +no copy is left")
	importOn("b", 10, stranger)
	term.await("explain b", stranger+" .*its copy is in doubt", "!holds it")

	importOn("big", 100<<30, both[1])
	term.run("delete a --no-drop")
	term.await("explain a", both[1]+" .*19.5% .*fuller than "+both[0])
}

func TestExplainShowsAKeyThatIsHeldAway(t *testing.T) {
	t.Parallel()
	cluster := testcluster.Start(t, 2, node.Config{Partitions: 4})
	c, term := cluster.Client(), terminalAt(t, cluster.Nodes[0])
	both := term.candidates("a")
	term.run("place a 0")
	term.run("delete a")
	term.await("explain a", both[0]+" .*would get it.*an earlier copy there is yet to be dropped", "!held")

	fail := make(chan struct{})
	stop := teststore.StartMover(t, c, moverFunc(func(ctx context.Context) error {
		select {
		case <-fail:
		case <-ctx.Done():
		}
		return errors.New("the store timed out")
	}))
	defer stop()
	term.await("explain a", both[0]+" .*held away from it, since a mover's task there is unanswered", both[1]+" .*would get it")
	close(fail)
	term.await("explain a", both[0]+" .*held away from it, since a mover's task there has failed")
	term.await("-o json explain a", `"held":true`)
	term.await("place a 0", both[1], "!"+both[0])
}

func TestExplainSaysWhatCannotBeRead(t *testing.T) {
	t.Parallel()
	cluster, watched := testcluster.Start(t, 1, node.Config{Partitions: 4, Settings: map[string]string{"replicas": "1"}}), t.TempDir()
	leaver := cluster.Join(node.Config{})
	term := terminalAt(t, cluster.Nodes[0])
	for i := range 8 {
		term.feed(io.LimitReader(rand.NewChaCha8([32]byte{byte(i)}), 2<<20), fmt.Sprint("file put - --name file", i))
	}
	var answer struct {
		State string
		File  struct {
			Size, Chunks, Located uint64
			Shares                []struct{ Chunks, Bytes uint64 }
		}
	}
	term.decode("explain file0", &answer)
	if f := answer.File; f.Size != 2<<20 || f.Located != f.Chunks || len(f.Shares) != 2 ||
		f.Shares[0].Chunks+f.Shares[1].Chunks != f.Chunks || f.Shares[0].Bytes+f.Shares[1].Bytes != f.Size {
		t.Errorf("the two nodes' shares are not the file: %+v", answer)
	}
	term.await("explain file0", "File +file0, in namespace files\nState +stored\nSize +2.0 MiB in", "node1", "node2", "!missing")
	term.await("-n files explain file0", "State +stored")
	term.await("-n other explain file0", "State +missing", "namespace files has a file of this name; add -n files")

	cluster.Join(node.Config{WatchPath: watched, Capacity: 1 << 20})
	must(cluster.Client().Import(t.Context(), "", []client.Holding{
		{Key: "one", Nodes: []string{"node2"}}, {Key: "two", Nodes: []string{"node1", "node2"}}, {Key: "three", Nodes: []string{"node3"}},
	}, client.ImportOptions{}))
	term.await("explain one", "State +stored", "!Problem")
	term.run("rebalance pause")
	if err := errors.Join(leaver.Close(), os.RemoveAll(watched)); err != nil {
		t.Fatal(err)
	}
	term.await("explain one", "State +cannot be read now", "Problem +no live node has a copy: node2 is not answering")
	term.await("explain two", "State +stored", "node2 .*it is not answering", "!Problem")
	term.await("explain three", `Problem +no live node has a copy: node3 is sick \(.*disk`)
	for i := range 8 {
		term.await(fmt.Sprint("explain file", i), `State +cannot be read now: no live node has (its manifest|1 page of its index|\d+ chunks); bring back node2`)
	}
}

func TestExplainKeepsToATokensNamespaces(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	if err := secrets.Create(dir, nil); err != nil {
		t.Fatal(err)
	}
	security := node.Security{Tokens: filepath.Join(dir, secrets.NodeDir, secrets.TokensFile), Keyring: filepath.Join(dir, secrets.NodeDir, secrets.KeyringFile)}
	for name, namespaces := range map[string][]placement.Namespace{"all": nil, "some": {"default", "photos"}} {
		token := must(secrets.AddToken(security.Tokens, secrets.Grant{Name: name, Role: secrets.Write, Namespaces: namespaces}))
		if err := os.WriteFile(filepath.Join(dir, name), []byte(token), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	n := testcluster.Start(t, 1, node.Config{Partitions: 4, Security: security}).Nodes[0]
	all, some := terminalAt(t, n, "--token-file", filepath.Join(dir, "all")), terminalAt(t, n, "--token-file", filepath.Join(dir, "some"))
	all.run("-n photos place a 1")
	all.run("-n payroll place a 1")
	all.feed(strings.NewReader("bytes"), "file put - --name a")

	all.await("explain a", "File +a, in namespace files", "namespace payroll has this key", "namespace photos has this key")
	some.await("explain a", "State +missing", "namespace photos has this key", "!payroll|files")
	all.await("explain b", "State +missing", "!Hint")
}
