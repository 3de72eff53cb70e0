//go:build unix

package testproc

import (
	"encoding/hex"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/test/testcluster"
)

// Cluster is an etcd and its nodes, each a process.
type Cluster struct {
	Etcd  *Etcd
	Nodes []*Node

	t     testing.TB
	flags []string
}

// New returns a cluster without nodes, whose etcd is not running yet. flags are
// for every node. The seed is [testcluster.Seed], and the default capacity 1 TiB.
func New(t testing.TB, flags ...string) *Cluster {
	t.Helper()
	etcd := NewEtcd(t)
	shared := []string{"--etcd=" + etcd.URL(), "--seed=" + hex.EncodeToString(testcluster.Seed[:]), "--capacity=1TiB"}
	return &Cluster{Etcd: etcd, t: t, flags: append(shared, flags...)}
}

// Start starts an etcd and n nodes, node1 and up, and waits until they all see each other.
func Start(t testing.TB, n int, flags ...string) *Cluster {
	t.Helper()
	c := New(t, flags...)
	c.Etcd.Start()
	for range n {
		c.Join()
	}
	c.AwaitReady()
	return c
}

// Add adds a node with flags of its own, and does not start it.
func (c *Cluster) Add(flags ...string) *Node {
	c.t.Helper()
	n := NewNode(c.t, fmt.Sprintf("node%d", len(c.Nodes)+1), slices.Concat(c.flags, flags)...)
	c.Nodes = append(c.Nodes, n)
	return n
}

// Join adds a node, starts it, and waits until it is ready. Nodes that join in
// the same order get the same IDs, and so the same candidates.
func (c *Cluster) Join(flags ...string) *Node {
	c.t.Helper()
	n := c.Add(flags...)
	n.Start()
	n.AwaitReady()
	return n
}

// Running returns the nodes whose processes run.
func (c *Cluster) Running() []*Node {
	return slices.DeleteFunc(slices.Clone(c.Nodes), func(n *Node) bool { return n.Process == nil || !n.Running() })
}

// AwaitReady waits until every running node is ready and sees all the others alive.
func (c *Cluster) AwaitReady() {
	c.t.Helper()
	running := c.Running()
	for _, n := range running {
		n.AwaitReady()
	}
	for _, n := range running {
		n.AwaitSeeing(running)
	}
}

// Addrs returns the nodes' latest gRPC addresses, those of dead nodes included.
func (c *Cluster) Addrs() (addrs []string) {
	for _, n := range c.Nodes {
		addrs = append(addrs, n.Addr)
	}
	return addrs
}

// Ctl runs placerctl against all nodes.
func (c *Cluster) Ctl(stdin string, args ...string) Result {
	c.t.Helper()
	return Ctl(c.t, c.Addrs(), stdin, args...)
}

// Client returns a patient client for all nodes, at the addresses that they have now.
func (c *Cluster) Client() *client.Client {
	c.t.Helper()
	return testcluster.Dial(c.t, c.Addrs()...)
}

// JSON runs placerctl with JSON output against all nodes, on the words of line and then more.
func (c *Cluster) JSON(line string, more ...string) Result {
	c.t.Helper()
	return c.PipeJSON("", line, more...)
}

// PipeJSON is [Cluster.JSON] with an input.
func (c *Cluster) PipeJSON(stdin, line string, more ...string) Result {
	c.t.Helper()
	return c.Ctl(stdin, slices.Concat([]string{"-o", "json"}, strings.Fields(line), more)...)
}

// Check ends the cluster's test if there is an error.
func (c *Cluster) Check(err error) {
	c.t.Helper()
	Check(c.t, err)
}
