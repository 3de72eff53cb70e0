package testcluster_test

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net/http"
	"sync"
	"testing"

	"go.uber.org/goleak"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/node"
	"github.com/placer/placer/internal/test/await"
	"github.com/placer/placer/internal/test/testcluster"
	"github.com/placer/placer/internal/test/teststore"
)

func TestAClosedClusterLeavesNoGoroutine(t *testing.T) {
	before := goleak.IgnoreCurrent()
	// The cluster and its client are closed when the subtest ends.
	if t.Run("use a cluster", useCluster) {
		await.Until(t, func() error { return goleak.Find(before) })
	}
}

func useCluster(t *testing.T) {
	cluster := testcluster.Start(t, 2, node.Config{})
	c, store := cluster.Client(), teststore.New(t)
	if err := store.Write(t.Context(), c, "external", teststore.Objects("key", 300)); err != nil {
		t.Fatal(err)
	}
	// Small objects travel in one message, and large ones as streams.
	for _, size := range []int{100, 5 << 20} {
		putAndGet(t, cluster, bytes.Repeat([]byte{'x'}, size))
	}

	// The mover is still connected while the nodes stop.
	ctx, stop := context.WithCancel(t.Context())
	var mover sync.WaitGroup
	defer mover.Wait()
	defer stop()
	mover.Go(func() { _ = c.RunMover(ctx, store, client.MoverOptions{}) }) // it ends with ctx

	cluster.Join(node.Config{})
	await.Until(t, func() error {
		if moved := store.Moved(); moved.To["node3"] == 0 {
			return fmt.Errorf("nothing was copied to the new node: %+v", moved)
		}
		return nil
	})
	for _, n := range cluster.Nodes {
		if err := n.Close(); err != nil {
			t.Error(err)
		}
	}
}

// putAndGet writes an object with the Go client, and reads it through each node's HTTP server.
func putAndGet(t *testing.T, cluster *testcluster.Cluster, data []byte) {
	t.Helper()
	key := fmt.Sprint(len(data))
	if _, err := cluster.Client().Put(t.Context(), "managed", key, bytes.NewReader(data), client.PutOptions{}); err != nil {
		t.Fatal(err)
	}
	// Its connections stay open, so it is the nodes that must close them.
	web := http.Client{Transport: new(http.Transport)}
	for _, n := range cluster.Nodes {
		response, err := web.Get("http://" + n.HTTPAddr() + "/objects/managed/" + key)
		if err != nil {
			t.Fatal(err)
		}
		got, err := io.ReadAll(response.Body)
		_ = response.Body.Close() // it was only read
		if err != nil || !bytes.Equal(got, data) {
			t.Fatalf("%s gave %d of %d bytes: %v", response.Status, len(got), len(data), err)
		}
	}
}
