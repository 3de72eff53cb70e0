//go:build unix

package e2e

import (
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"golang.org/x/sync/errgroup"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/testcluster"
	"github.com/placer/placer/internal/testproc"
)

// Each benchmark is one long run, so give it -benchtime 1x, and -count to repeat it.

const benchRecords = 2_000_000

func perSecond(n int, work func()) float64 {
	start := time.Now()
	work()
	return float64(n) / time.Since(start).Seconds()
}

// inParallel gives batches of objects to several callers.
func inParallel(b *testing.B, objects []client.Object, batch, callers int, call func(caller int, objects []client.Object) error) {
	b.Helper()
	var next atomic.Int64
	var group errgroup.Group
	for caller := range callers {
		group.Go(func() error {
			for {
				start := int(next.Add(int64(batch))) - batch
				if start >= len(objects) {
					return nil
				}
				if err := call(caller, objects[start:min(start+batch, len(objects))]); err != nil {
					return err
				}
			}
		})
	}
	if err := group.Wait(); err != nil {
		b.Fatal(err)
	}
}

// placeFile returns the rate of "placerctl place -f", from its start to its end,
// with its answers going to a file.
func placeFile(b *testing.B, c *testproc.Cluster, objects []client.Object) float64 {
	b.Helper()
	before := status(b, c.Addrs()...).Objects
	cmd := testproc.CtlCommand(b, c.Addrs(), "place", "-f", writeFile(b, "chunks.txt", keyList(objects)))
	answers, err := os.Create(filepath.Join(b.TempDir(), "answers.txt"))
	if err != nil {
		b.Fatal(err)
	}
	defer func() { _ = answers.Close() }() // nobody reads it
	cmd.Stdout = answers
	rate := perSecond(len(objects), func() { testproc.Run(b, cmd).Want(0) })
	if placed := status(b, c.Addrs()...).Objects - before; placed != len(objects) {
		b.Fatalf("placed %d of %d objects", placed, len(objects))
	}
	return rate
}

// putKeyPerObject is the plain design, with every advantage: binary keys, tiny
// values, and no compare, parsing or choice of node.
func putKeyPerObject(b *testing.B, etcd *testproc.Etcd, objects []client.Object, writers int) float64 {
	b.Helper()
	return perSecond(len(objects), func() {
		inParallel(b, objects, 128, writers, func(_ int, batch []client.Object) error {
			puts := make([]clientv3.Op, len(batch))
			for i, o := range batch {
				key, err := hex.AppendDecode([]byte("o/"), []byte(o.Key))
				if err != nil {
					return err
				}
				puts[i] = clientv3.OpPut(string(key), string(binary.AppendUvarint([]byte{1}, o.Size)))
			}
			_, err := etcd.Client.Txn(b.Context()).Then(puts...).Commit()
			return err
		})
	})
}

// bestWriters finds the baseline's best concurrency, each try on a new etcd.
func bestWriters(b *testing.B) int {
	b.Helper()
	tries, rates := []int{1, 4, 16, 64, 256}, []float64{}
	for _, writers := range tries {
		etcd := testproc.NewEtcd(b)
		etcd.Start()
		rates = append(rates, putKeyPerObject(b, etcd, chunks(0, scaled(benchRecords)/10), writers))
		etcd.Kill()
	}
	b.Logf("a key per object, with %v writers: %.0f a second", tries, rates)
	return tries[slices.Index(rates, slices.Max(rates))]
}

func BenchmarkPlaceBesideAKeyPerObject(b *testing.B) {
	writers, objects := bestWriters(b), chunks(1, scaled(benchRecords))
	c := testproc.Start(b, 3)
	packed := placeFile(b, c, objects)
	for _, n := range c.Nodes {
		n.Kill() // the baseline gets the machine to itself
	}
	plain := putKeyPerObject(b, c.Etcd, objects, writers)
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(packed, "placer-keys/s")
	b.ReportMetric(plain, "baseline-keys/s")
	b.ReportMetric(packed/plain, "times-as-fast")
}

func BenchmarkPartitions(b *testing.B) {
	for _, partitions := range []int{16, 32, 64} {
		b.Run(fmt.Sprint(partitions), func(b *testing.B) {
			c := testproc.Start(b, 3, fmt.Sprint("--partitions=", partitions))
			var clients []*client.Client
			for _, addr := range c.Addrs() {
				clients = append(clients, testcluster.Dial(b, addr))
			}
			for series, load := range []struct{ batch, callers, keys int }{{1, 64, 20_000}, {64, 8, 100_000}, {1024, 8, 500_000}} {
				objects := chunks(series+2, scaled(load.keys))
				rate := perSecond(len(objects), func() {
					inParallel(b, objects, load.batch, load.callers, func(caller int, batch []client.Object) error {
						_, err := clients[caller%len(clients)].Place(b.Context(), "", batch)
						return err
					})
				})
				b.ReportMetric(rate, fmt.Sprintf("keys/s@%d", load.batch))
			}
			b.ReportMetric(placeFile(b, c, chunks(1, scaled(benchRecords/2))), "keys/s@file")
			b.ReportMetric(0, "ns/op")
		})
	}
}

// BenchmarkColdStart times one node, which has to load every partition, from
// its start until it has answered for all of them. etcd stays up.
func BenchmarkColdStart(b *testing.B) {
	c := testproc.Start(b, 1)
	objects := chunks(1, scaled(benchRecords))
	placeFile(b, c, objects)
	n := c.Nodes[0]
	for b.Loop() {
		n.Restart()
		if got := status(b, n.Addr).Objects; got != len(objects) {
			b.Fatalf("the node has %d of %d records", got, len(objects))
		}
	}
}
