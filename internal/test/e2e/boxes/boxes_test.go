//go:build unix && long

// Package boxes_test follows docs/deployment.md for three boxes, each a process.
package boxes_test

import (
	"encoding/hex"
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"github.com/placer/placer/internal/test/testcluster"
	"github.com/placer/placer/internal/test/testproc"
)

func TestMain(m *testing.M) { testproc.RunInParallel(m, 8) }

// boxes is three nodes that each embed an etcd member, and any further ones.
type boxes struct {
	t     *testing.T
	nodes []*testproc.Node
	// peers has the entries of --etcd-peers.
	peers                []string
	serveFlags, ctlFlags []string
	scheme               string
}

// newBoxes starts nothing.
func newBoxes(t *testing.T, secured bool) *boxes {
	b := &boxes{t: t, scheme: "http", serveFlags: []string{"--replicas=2", "--capacity=1TiB", "--seed=" + hex.EncodeToString(testcluster.Seed[:])}}
	if secured {
		dir := t.TempDir()
		testproc.Run(t, testproc.Command(t, "placer", "secrets", "init", dir)).Want(0)
		b.serveFlags = append(b.serveFlags, "--secrets="+filepath.Join(dir, "node"))
		b.ctlFlags, b.scheme = []string{"--credentials=" + filepath.Join(dir, "admin")}, "https"
	}
	for i := range 3 {
		b.peers = append(b.peers, fmt.Sprintf("box%d=%s", i+1, testproc.FreeAddr(t)))
	}
	for i := range 3 {
		b.nodes = append(b.nodes, b.newNode(fmt.Sprintf("box%d", i+1), peersFlag(b.peers...)))
	}
	return b
}

func peersFlag(peers ...string) string { return "--etcd-peers=" + strings.Join(peers, ",") }

// newNode has an empty data dir.
func (b *boxes) newNode(name string, flags ...string) *testproc.Node {
	return testproc.NewNode(b.t, name, append(flags, b.serveFlags...)...)
}

// startFurther joins a node that is no member of etcd.
func (b *boxes) startFurther(name string) *testproc.Node {
	var urls []string
	for _, n := range b.nodes[:3] {
		urls = append(urls, strings.Replace(n.EmbeddedEtcdURL(), "http", b.scheme, 1))
	}
	n := b.newNode(name, "--etcd="+strings.Join(urls, ","))
	b.nodes = append(b.nodes, n)
	b.start(n)
	return n
}

// start waits until each of nodes is ready, and sees the others of them alive.
func (b *boxes) start(nodes ...*testproc.Node) {
	b.t.Helper()
	for _, n := range nodes {
		n.Start()
	}
	b.await(nodes...)
}

func (b *boxes) await(nodes ...*testproc.Node) {
	b.t.Helper()
	for _, n := range nodes {
		n.AwaitLog("msg=ready")
	}
	for _, n := range nodes {
		n.AwaitSeeing(nodes, b.ctlFlags...)
	}
}

// addrs includes the dead nodes, and starts at first.
func (b *boxes) addrs(first int) (addrs []string) {
	for i := range b.nodes {
		addrs = append(addrs, b.nodes[(first+i)%len(b.nodes)].Addr)
	}
	return addrs
}

// ctl runs placerctl as a client of the node first, which knows the others too.
func (b *boxes) ctl(first int, args ...string) testproc.Result {
	b.t.Helper()
	return testproc.Ctl(b.t, b.addrs(first), "", append(args, b.ctlFlags...)...)
}

func terminate(t *testing.T, n *testproc.Node) {
	t.Helper()
	if code := n.Terminate(); code != 0 {
		t.Fatalf("%s ended with exit %d after SIGTERM", n.Name, code)
	}
}
