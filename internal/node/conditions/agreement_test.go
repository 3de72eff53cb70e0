//go:build unix

package conditions_test

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"html"
	"io"
	"log/slog"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/cli/ctl"
	"github.com/placer/placer/internal/files"
	"github.com/placer/placer/internal/files/chunkkey"
	"github.com/placer/placer/internal/node"
	"github.com/placer/placer/internal/node/local"
	"github.com/placer/placer/internal/test/await"
	"github.com/placer/placer/internal/test/testcluster"
	"github.com/placer/placer/internal/test/testproc"
	"github.com/placer/placer/internal/test/teststore"
)

// operator looks at a real cluster in every way that there is, through the first of some running nodes.
type operator struct {
	t     *testing.T
	nodes []*node.Node
}

func (o operator) check(err error) {
	o.t.Helper()
	if err != nil {
		o.t.Fatal(err)
	}
}

func lacks(what, text string, wanted ...string) error {
	for _, want := range wanted {
		if !strings.Contains(text, want) {
			return fmt.Errorf("%s lacks %q:\n%s", what, want, text)
		}
	}
	return nil
}

// run waits until a command of placerctl ends with code and says the texts, and returns all that it said.
func (o operator) run(command string, code int, texts ...string) (said string) {
	o.t.Helper()
	await.Until(o.t, func() error {
		var stdout, stderr strings.Builder
		got := ctl.Main(o.t.Context(), strings.Fields("--addr "+o.nodes[0].Addr()+" "+command), strings.NewReader(""), &stdout, &stderr)
		if said = stdout.String() + stderr.String(); got != code {
			return fmt.Errorf("%s ended with %d, want %d:\n%s", command, got, code, said)
		}
		return lacks(command, said, texts...)
	})
	return said
}

// get waits until a path gives code on each of the nodes, and their bodies together have the texts.
func (o operator) get(nodes []*node.Node, path string, code int, texts ...string) {
	o.t.Helper()
	await.Until(o.t, func() error {
		var all string
		for _, n := range nodes {
			response, err := http.Get("http://" + n.HTTPAddr() + path)
			if err != nil {
				return err
			}
			body, err := io.ReadAll(response.Body)
			if err := errors.Join(err, response.Body.Close()); err != nil || response.StatusCode != code {
				return errors.Join(err, fmt.Errorf("%s gives %s, want %d: %s", path, response.Status, code, body))
			}
			all += html.UnescapeString(string(body))
		}
		return lacks(path, all, texts...)
	})
}

// agree waits until status, the page and the metrics all show a condition, the first two as their headline.
func (o operator) agree(kind, headline string, texts ...string) {
	o.t.Helper()
	o.run("-o json status", 0, `"headline":"`+headline, `"conditions":[{"kind":"`+kind+`"`)
	o.run("status", 0, append(texts, headline)...)
	o.get(o.nodes[:1], "/live/status", http.StatusOK, append(texts, "<h1>"+headline)...)
	o.get(o.nodes, "/metrics", http.StatusOK, `placer_condition{cluster="default",kind="`+kind+`"`)
}

func (o operator) place(n int) {
	o.t.Helper()
	_, err := testcluster.Dial(o.t, o.nodes[0].Addr()).Place(o.t.Context(), "default", teststore.Objects("key", n))
	o.check(err)
}

// mover gives every task the same answer.
type mover struct{ answer error }

func (m mover) Move(_ context.Context, tasks []client.Task) []error {
	return slices.Repeat([]error{m.answer}, len(tasks))
}

func (o operator) move(answer error) (stop func()) {
	return teststore.StartMover(o.t, testcluster.Dial(o.t, o.nodes[0].Addr()), mover{answer})
}

func TestADrainFromNoMoverToRemoval(t *testing.T) {
	t.Parallel()
	o := operator{t, testcluster.Start(t, 2, node.Config{}).Nodes}
	o.place(40)
	o.run("node drain node2", 0)
	o.agree("no-mover", "The drain of node2 waits for a mover", "placerctl mover")

	stop := o.move(errors.New("broken"))
	o.agree("tasks-failing", "", "have failed")
	o.get(o.nodes, "/readyz", http.StatusOK)
	stop()

	o.move(nil)
	const removable = `can be removed with "placerctl node remove node2"`
	o.run("rebalance wait", 0, removable)
	o.run("rebalance status", 0, removable)
	o.get(o.nodes[:1], "/live/progress", http.StatusOK, removable)
	o.agree("node-drained", "All is well", removable)
	o.run("node remove node2", 0)
}

func TestADeadNodeFromDegradedToRemoval(t *testing.T) {
	t.Parallel()
	c := testcluster.Start(t, 3, node.Config{Settings: map[string]string{"replicas": "2"}})
	o := operator{t, c.Nodes[:2]}
	o.place(40)
	o.move(nil)
	o.run("rebalance wait", 0, "Nothing is left to move")
	o.run("config set tolerance 0.5", 0) // so that no levelling waits for the dead node
	o.check(c.Nodes[2].Close())
	o.agree("node-silent", "Node node3 is not answering", "repair starts in ", "short of copies")
	o.run("rebalance status", 0, "State    degraded", "repair starts in ")
	o.run("rebalance wait", 0, "short of copies", "repair starts in ")
	o.get(o.nodes[:1], "/live/progress", http.StatusOK, "Degraded", "repair starts in ")
	o.run("fsck", 1, "1 of 2 copies on live nodes", "repair starts in ")
	o.get(o.nodes, "/readyz", http.StatusOK)

	o.run("config set down-after 1s", 0)
	const removable = `can be removed with "placerctl node remove --lost node3"`
	o.run("rebalance wait", 0, "Nothing is left to move", removable)
	o.agree("node-down", "Node node3 is not answering", removable)
	o.run("node remove --lost node3", 0)
	o.run("status", 0, "All is well")
}

func TestTheOnlyCopiesOnADeadNode(t *testing.T) {
	t.Parallel()
	c := testcluster.Start(t, 2, node.Config{Settings: map[string]string{"replicas": "1"}})
	o, caller := operator{t, c.Nodes[:1]}, c.Client(c.Nodes[0].Addr())
	store := files.New(caller, files.DefaultNamespace)
	// Files are added until one has its manifest on the second node, and another has only its one chunk there.
	var all int
	var gone []string
	for manifests := 0; manifests == 0 || manifests == len(gone); {
		for range 30 {
			_, err := store.Put(t.Context(), fmt.Sprint("file", all), strings.NewReader(fmt.Sprint("content", all)), func(uint64) {})
			o.check(err)
			all++
		}
		o.run("rebalance resume", 0)
		o.run("rebalance wait", 0)
		o.run("rebalance pause", 0)
		manifests, gone = 0, nil
		for i := range all {
			name, sum := fmt.Sprint("file", i), sha256.Sum256(fmt.Append(nil, "content", i))
			records, err := caller.Locate(t.Context(), files.DefaultNamespace, []string{".file/0/" + name, chunkkey.Of(sum[:])})
			o.check(err)
			if records[0].Nodes[0] == "node2" {
				manifests++
			}
			if records[0].Nodes[0] == "node2" || records[1].Nodes[0] == "node2" {
				gone = append(gone, name+" ")
			}
		}
	}
	o.check(c.Nodes[1].Close())
	o.agree("objects-unreadable", "No live node has a copy of ", "Bring back the node or its disk", "The last resort", "for ever")
	o.run("fsck", 1, " unreadable", "bring back node2")

	for _, command := range []string{"file check", "file check --deep"} {
		o.run(command, 1, append(gone, "of the manifest; bring back node2", "of the chunk ", fmt.Sprintf("checked %d files, and found %d unreadable", all, len(gone)))...)
	}
	if said := o.run("--timeout 2s file ls", 3, "'placerctl status' says"); strings.Contains(said, "placer dev") {
		t.Errorf("a dead holder is taken for a missing cluster: %s", said)
	}
}

func TestOnlyTheSickNodeIsUnready(t *testing.T) {
	t.Parallel()
	disk := filepath.Join(t.TempDir(), "disk")
	c := testcluster.Start(t, 2, node.Config{})
	o := operator{t, c.Nodes}
	o.check(os.Mkdir(disk, 0o700))
	sick := []*node.Node{c.Join(node.Config{WatchPath: disk, Capacity: 1 << 20})}
	o.nodes = c.Nodes
	o.check(os.Rename(disk, disk+".away"))
	o.agree("node-sick", "Node node3 is sick: it has lost its watched disk", "Mend or mount its disk")
	o.run("status", 0, "HEALTH", " sick ")
	o.run("-o json status", 0, `"health":"sick"`, `"warnings":["node node3 is sick`)
	o.get(sick, "/readyz", http.StatusServiceUnavailable, "lost its watched disk")
	o.get(sick, "/metrics", http.StatusOK, `placer_ready{cluster="default"} 0`)
	o.get(o.nodes[:2], "/readyz", http.StatusOK)

	o.check(os.Rename(disk+".away", disk))
	o.get(sick, "/readyz", http.StatusOK)
}

func TestANodeThatHoldsTheOnlyEtcdIsNamed(t *testing.T) {
	t.Parallel()
	o, etcd := operator{t: t}, testproc.FreeAddr(t)
	for i, endpoints := range [][]string{nil, {"http://" + etcd}} {
		name := fmt.Sprint("node", i+1)
		n, err := node.Start(t.Context(), node.Config{
			Name: name, Host: name, Cluster: "default", DataDir: t.TempDir(), Etcd: endpoints, EtcdListen: etcd, Capacity: 1 << 40, Settings: map[string]string{"replicas": "2"},
			Listen: local.AnyPort, Gossip: local.AnyPort, HTTP: local.AnyPort, Log: slog.New(slog.DiscardHandler),
		})
		o.check(err)
		t.Cleanup(func() { o.check(n.Close()) })
		o.check(n.WaitReady(t.Context()))
		o.nodes = append(o.nodes, n)
	}
	o.run("-o json status", 0, `"survives":{"nodes":1`)
	o.place(10)
	o.agree("one-etcd", "All is well, and every object has a spare copy, but node node1 holds the only etcd.")
	o.run("status", 0, "but not of node1, which holds the only etcd")
	o.run("node remove node1 --lost --yes", 1, "holds the only etcd, so the cluster would end")
}
