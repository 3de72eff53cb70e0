package cluster_test

import (
	"context"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/placer/placer/cluster"
	"github.com/placer/placer/hashing"
	"github.com/placer/placer/internal/etcd/embedded"
	"github.com/placer/placer/placement"
)

// The first node creates the cluster, and the second finds it.
func Example() {
	ctx := context.Background()
	root, url, stop := startEtcd(ctx)
	defer stop()
	etcd, err := clientv3.NewFromURL(url)
	check(err)
	defer func() { _ = etcd.Close() }()

	for _, name := range []string{"a", "b"} {
		dir, err := cluster.OpenDataDir(filepath.Join(root, name), cluster.DataDirOptions{})
		check(err)
		defer func() { _ = dir.Close() }()
		registry, err := cluster.NewRegistry(etcd, "default", dir)
		check(err)
		_, err = registry.Open(ctx, cluster.Map{
			Seed: hashing.NewSeed(), Choices: 2, Layout: placement.Shared, Partitions: 32, Settings: cluster.Settings{Replicas: 1},
		})
		check(err)
		id, err := registry.Register(ctx, cluster.Declaration{Name: name, Capacity: 4e12})
		check(err)
		fmt.Printf("%s is node %d in version %d of the map\n", name, id, registry.View().Version)
	}
	// Output:
	// a is node 1 in version 2 of the map
	// b is node 2 in version 3 of the map
}

func startEtcd(ctx context.Context) (root, url string, stop func()) {
	root, err := os.MkdirTemp("", "placer-example")
	check(err)
	etcd, err := embedded.Start(ctx, embedded.Config{Dir: filepath.Join(root, "etcd"), Listen: "127.0.0.1:0", Log: slog.Default()})
	check(err)
	return root, etcd.URL(), func() {
		etcd.Close()
		check(os.RemoveAll(root))
	}
}

func check(err error) {
	if err != nil {
		panic(err)
	}
}
