package client_test

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"log"
	"log/slog"
	"os"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/node"
	"github.com/placer/placer/internal/node/local"
)

// A dedup store's write path: reserve, upload, commit.
func Example() {
	addrs, stop := startExampleCluster() // such as the addresses that "placer dev" prints
	defer stop()
	placer, err := client.New(addrs)
	if err != nil {
		log.Fatal(err)
	}
	defer func() { _ = placer.Close() }()

	// This stands for your own storage service, which each node names with --store-addr.
	uploads := 0
	upload := func(_, _ string, _ []byte) error {
		uploads++
		return nil
	}
	for _, backup := range [][]string{{"spring", "summer"}, {"spring", "summer", "autumn"}} {
		chunks := map[string][]byte{}
		for _, text := range backup {
			chunks[fmt.Sprintf("%x", sha256.Sum256([]byte(text)))] = []byte(text)
		}
		uploads = 0
		if err := writeChunks(context.Background(), placer, chunks, upload); err != nil {
			log.Fatal(err)
		}
		fmt.Printf("%d chunks with 2 replicas took %d uploads\n", len(chunks), uploads)
	}
	// Output:
	// 2 chunks with 2 replicas took 4 uploads
	// 3 chunks with 2 replicas took 2 uploads
}

// writeChunks returns nil once every chunk is stored. After an error or a crash
// it is safe to run again.
func writeChunks(ctx context.Context, placer *client.Client, chunks map[string][]byte, upload func(addr, key string, data []byte) error) error {
	var todo []client.Object
	for key, data := range chunks {
		todo = append(todo, client.Object{Key: key, Size: uint64(len(data))})
	}
	for len(todo) > 0 {
		placements, err := placer.Reserve(ctx, "chunks", todo)
		if err != nil {
			return err
		}
		var uploaded []client.Reservation
		for _, p := range placements {
			switch p.Status {
			case client.Exists: // a dedup hit
			case client.Reserved, client.Pending: // whoever reserved it first may have died
				for _, addr := range p.Addrs {
					if err := upload(addr, p.Key, chunks[p.Key]); err != nil {
						return err
					}
				}
				uploaded = append(uploaded, client.Reservation{Key: p.Key, Generation: p.Generation})
			default:
				return fmt.Errorf("chunk %s: %s", p.Key, p.Status)
			}
		}
		outcomes, err := placer.Commit(ctx, "chunks", uploaded)
		if err != nil {
			return err
		}
		todo = nil
		for _, o := range outcomes {
			if o.Status == client.Stale { // the reservation ran out, or its holders have gone
				todo = append(todo, client.Object{Key: o.Key, Size: uint64(len(chunks[o.Key]))})
			}
		}
	}
	return nil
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
