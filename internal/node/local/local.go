// Package local runs a whole cluster in one process: an embedded etcd and
// real nodes, which talk to each other over loopback.
package local

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/placer/placer/internal/etcd/embedded"
	"github.com/placer/placer/internal/node"
)

// AnyPort is a free port on loopback.
const AnyPort = "127.0.0.1:0"

// Cluster is an etcd and its nodes. It is not safe for concurrent use.
type Cluster struct {
	Etcd  *embedded.Etcd
	Nodes []*node.Node

	dir string
	log *slog.Logger
}

// Start starts an etcd, with no nodes yet. All data goes under dir.
func Start(ctx context.Context, dir, etcdListen string, log *slog.Logger) (*Cluster, error) {
	if !node.IsLoopback(etcdListen) {
		return nil, fmt.Errorf("a local cluster's etcd listens on a loopback HOST:PORT, not %q", etcdListen)
	}
	etcd, err := embedded.Start(ctx, embedded.Config{Dir: filepath.Join(dir, "etcd"), Listen: etcdListen, Log: log})
	if err != nil {
		return nil, err
	}
	return &Cluster{Etcd: etcd, dir: dir, log: log}, nil
}

// Add starts a node and waits until it has joined. What config leaves empty is
// filled in: the name node1, node2 and so on, a host of that name, a data dir, and free ports.
func (c *Cluster) Add(ctx context.Context, config node.Config) (*node.Node, error) {
	config.Name = cmp.Or(config.Name, fmt.Sprintf("node%d", len(c.Nodes)+1))
	config.Host = cmp.Or(config.Host, config.Name)
	config.DataDir = cmp.Or(config.DataDir, filepath.Join(c.dir, fmt.Sprintf("node%d", len(c.Nodes)+1)))
	config.Cluster = cmp.Or(config.Cluster, "default")
	config.Listen, config.Gossip, config.HTTP = cmp.Or(config.Listen, AnyPort), cmp.Or(config.Gossip, AnyPort), cmp.Or(config.HTTP, AnyPort)
	config.Etcd, config.Log = []string{c.Etcd.URL()}, c.log.With("on", config.Name)
	config.EtcdOnDisk = c.Etcd
	node, err := node.Start(ctx, config)
	if err != nil {
		return nil, err
	}
	if err := node.WaitReady(ctx); err != nil {
		return nil, errors.Join(err, node.Close())
	}
	c.Nodes = append(c.Nodes, node)
	return node, nil
}

// Addrs returns the nodes' gRPC addresses, those of closed nodes included.
func (c *Cluster) Addrs() (addrs []string) {
	for _, node := range c.Nodes {
		addrs = append(addrs, node.Addr())
	}
	return addrs
}

// Close stops the nodes and then etcd. The data stays.
func (c *Cluster) Close() error {
	var group errgroup.Group
	for _, node := range slices.Backward(c.Nodes) {
		group.Go(node.Close)
	}
	defer c.Etcd.Close()
	return group.Wait()
}
