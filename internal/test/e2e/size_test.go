//go:build unix && long

package e2e

import (
	"errors"
	"fmt"
	"log/slog"
	"testing"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/directory/etcdlog"
	"github.com/placer/placer/internal/node"
	"github.com/placer/placer/internal/node/local"
	"github.com/placer/placer/internal/test/await"
	"github.com/placer/placer/internal/test/testproc"
	"github.com/placer/placer/internal/test/teststore"
)

// liveBytes sums the keys and values that are in etcd now.
func liveBytes(t testing.TB, etcd *testproc.Etcd) (total int) {
	t.Helper()
	response, err := etcd.Client.Get(t.Context(), "/placer/", clientv3.WithPrefix())
	if err != nil {
		t.Fatal(err)
	}
	for _, kv := range response.Kvs {
		total += len(kv.Key) + len(kv.Value)
	}
	return total
}

// rewriteAll stops the cluster's nodes and rewrites every log. No command asks
// for a rewrite, so node1 does it, run in this process.
func rewriteAll(t testing.TB, c *testproc.Cluster) {
	t.Helper()
	for _, n := range c.Nodes {
		n.Kill()
	}
	node, err := node.Start(t.Context(), node.Config{
		Name: c.Nodes[0].Name, DataDir: c.Nodes[0].DataDir, Cluster: "default", Etcd: []string{c.Etcd.URL()},
		Listen: local.AnyPort, Gossip: local.AnyPort, HTTP: local.AnyPort, Log: slog.New(slog.DiscardHandler),
	})
	if err != nil {
		t.Fatal(err)
	}
	defer func() {
		if err := node.Close(); err != nil {
			t.Error(err)
		}
	}()
	if err := node.WaitReady(t.Context()); err != nil {
		t.Fatal(err)
	}
	for _, p := range node.Backend().Router.All() {
		// A log that the node's own upkeep rewrites first ends up the same.
		if err := node.Backend().Home.Checkpoint(t.Context(), p); err != nil && !errors.Is(err, etcdlog.ErrOvertaken) {
			t.Fatal(err)
		}
	}
}

func TestARewrittenRecordTakesAtMost70Bytes(t *testing.T) {
	t.Parallel()
	c := testproc.Start(t, 1)
	placed, err := store(t, c.Client(), chunks(1, scaled(100_000)))
	if err != nil {
		t.Fatal(err)
	}
	rewriteAll(t, c)
	each := float64(liveBytes(t, c.Etcd)) / float64(len(placed))
	if t.Logf("%.1f bytes a record", each); each > 70 {
		t.Error("want at most 70")
	}
	c.Nodes[0].Restart()
	wantStored(t, c.Client(), placed)
}

func TestChurnLeavesEtcdBounded(t *testing.T) {
	t.Parallel()
	// It allows for each partition's slack. The rounds write about eight times as much.
	const bound = 2 << 20
	c := testproc.Start(t, 2)
	c.Ctl("", "config", "set", "keep-drops", "false").Want(0) // there is no mover
	caller := c.Client()
	for round := range 6 {
		objects := chunks(round, 20_000)
		if _, err := store(t, caller, objects); err != nil {
			t.Fatal(err)
		}
		if _, err := caller.Delete(t.Context(), "", teststore.Keys(objects), client.DeleteOptions{}); err != nil {
			t.Fatal(err)
		}
		if round%3 < 2 {
			continue
		}
		await.Until(t, func() error {
			if live := liveBytes(t, c.Etcd); live > bound {
				return fmt.Errorf("after round %d, etcd holds %d bytes", round, live)
			}
			return nil
		})
	}
}
