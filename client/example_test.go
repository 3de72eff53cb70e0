package client_test

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"log"
	"log/slog"
	"os"
	"sync"
	"sync/atomic"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/node"
	"github.com/placer/placer/internal/node/local"
)

// A dedup store's write and read paths. Write reserves the chunks, has the new ones uploaded, and
// commits them. Read finds a chunk's holders, and tries them in turn.
func Example() {
	addrs, stop := startExampleCluster() // such as the addresses that "placer dev" prints
	defer stop()
	placer, err := client.New(addrs)
	if err != nil {
		log.Fatal(err)
	}
	defer func() { _ = placer.Close() }()

	// This stands for your own storage service, which each node names with --store-addr.
	var uploads atomic.Int64
	var stored sync.Map
	upload := func(addr, key string, data []byte) error {
		uploads.Add(1)
		stored.Store(addr+"/"+key, data)
		return nil
	}
	download := func(addr, key string) ([]byte, error) {
		if data, found := stored.Load(addr + "/" + key); found {
			return data.([]byte), nil
		}
		return nil, os.ErrNotExist
	}

	for _, backup := range [][]string{{"spring", "summer"}, {"spring", "summer", "autumn"}} {
		var objects []client.Object
		chunks := map[string][]byte{}
		for _, text := range backup {
			key := fmt.Sprintf("%x", sha256.Sum256([]byte(text)))
			objects, chunks[key] = append(objects, client.Object{Key: key, Size: uint64(len(text))}), []byte(text)
		}
		_, err := placer.Write(context.Background(), "chunks", objects, func(_ context.Context, u client.Upload) error {
			return upload(u.Addr, u.Key, chunks[u.Key])
		})
		if err != nil {
			log.Fatal(err)
		}
		fmt.Printf("%d chunks with 2 replicas took %d uploads\n", len(chunks), uploads.Swap(0))
	}

	var chunk []byte
	key := fmt.Sprintf("%x", sha256.Sum256([]byte("autumn")))
	record, err := placer.Read(context.Background(), "chunks", key, func(_ context.Context, d client.Download) (err error) {
		chunk, err = download(d.Addr, d.Key) // this replaces whatever a failed call left
		return err
	})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("read %q from one of %d holders\n", chunk, len(record.Nodes))
	// Output:
	// 2 chunks with 2 replicas took 4 uploads
	// 3 chunks with 2 replicas took 2 uploads
	// read "autumn" from one of 2 holders
}

func startExampleCluster() (addrs []string, stop func()) {
	dir, err := os.MkdirTemp("", "placer-example-")
	if err != nil {
		log.Fatal(err)
	}
	cluster, err := local.Start(context.Background(), dir, local.AnyPort, slog.New(slog.DiscardHandler))
	for i := 0; i < 3 && err == nil; i++ {
		_, err = cluster.Add(context.Background(), node.Config{
			StoreAddr: fmt.Sprintf("store%d:9000", i+1), Settings: map[string]string{"replicas": "2"},
		})
	}
	if err != nil {
		log.Fatal(err)
	}
	return cluster.Addrs(), func() {
		if err := errors.Join(cluster.Close(), os.RemoveAll(dir)); err != nil {
			log.Fatal(err)
		}
	}
}
