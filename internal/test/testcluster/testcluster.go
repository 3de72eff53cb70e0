// Package testcluster gives tests a real cluster in their own process.
package testcluster

import (
	"context"
	"log/slog"
	"testing"
	"time"

	"github.com/placer/placer/client"
	"github.com/placer/placer/hashing"
	"github.com/placer/placer/internal/node"
	"github.com/placer/placer/internal/node/local"
	"github.com/placer/placer/internal/test/await"
)

// patience is how long a test waits for something that should happen, on a busy machine.
const patience = 90 * time.Second

// Seed is every test cluster's seed, so that candidates are the same on each run.
var Seed = hashing.Seed{31: 42}

// Cluster is a local cluster that ends with its test.
type Cluster struct {
	*local.Cluster
	t testing.TB
}

// Start starts n nodes, node1 and up, each like template. The default capacity is 1 TiB.
func Start(t testing.TB, n int, template node.Config) *Cluster {
	t.Helper()
	log := slog.New(slog.NewTextHandler(t.Output(), &slog.HandlerOptions{Level: slog.LevelWarn}))
	local, err := local.Start(t.Context(), t.TempDir(), local.AnyPort, log)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := local.Close(); err != nil {
			t.Errorf("closing the cluster: %v", err)
		}
	})
	c := &Cluster{local, t}
	for range n {
		c.Join(template)
	}
	return c
}

// Join adds a node, and waits until it is ready.
func (c *Cluster) Join(config node.Config) *node.Node {
	c.t.Helper()
	if config.Seed = &Seed; config.Capacity == 0 {
		config.Capacity = 1 << 40
	}
	ctx, cancel := context.WithTimeout(c.t.Context(), patience)
	defer cancel()
	node, err := c.Add(ctx, config)
	if err != nil {
		c.t.Fatal(err)
	}
	return node
}

// Client returns a client for the given addresses, or for all nodes.
func (c *Cluster) Client(addrs ...string) *client.Client {
	c.t.Helper()
	if len(addrs) == 0 {
		addrs = c.Addrs()
	}
	return Dial(c.t, addrs...)
}

// Dial returns a patient client that ends with the test.
func Dial(t testing.TB, addrs ...string) *client.Client {
	t.Helper()
	cl, err := client.New(addrs, client.WithTimeout(patience))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = cl.Close() })
	return cl
}

// Eventually waits until check returns nil, and fails the test with its last error if it never does.
func Eventually(t testing.TB, check func() error) {
	t.Helper()
	await.Until(t, check)
}
