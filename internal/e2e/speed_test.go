//go:build unix

package e2e

import (
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"os"
	"slices"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"golang.org/x/sync/errgroup"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/testcluster"
	"github.com/placer/placer/internal/testproc"
)

// Each benchmark is one long run; repeat it with -count.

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
// with its answers going to /dev/null.
func placeFile(b *testing.B, c *testproc.Cluster, objects []client.Object) float64 {
	b.Helper()
	before := status(b, c.Addrs()...).Objects
	cmd := testproc.CtlCommand(b, c.Addrs(), "place", "-f", writeFile(b, "chunks.txt", keyList(objects)))
	syscall.Sync() // or etcd's first sync would wait for the list to reach the disk
	answers, err := os.OpenFile(os.DevNull, os.O_WRONLY, 0)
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

// BenchmarkPartitions gives the median rate, in keys a second, for each number of
// partitions and size of call. The clusters take turns, so that they meet the same noise.
func BenchmarkPartitions(b *testing.B) {
	const rounds = 5
	counts := []int{16, 32, 64}
	clients := map[int][]*client.Client{}
	for _, partitions := range counts {
		for _, addr := range testproc.Start(b, 3, fmt.Sprint("--partitions=", partitions)).Addrs() {
			clients[partitions] = append(clients[partitions], testcluster.Dial(b, addr))
		}
	}
	b.ReportMetric(0, "ns/op")
	for i, load := range []struct{ batch, callers, keys int }{{1, 64, 3000}, {64, 8, 10_000}, {1024, 8, 60_000}, {16384, 2, 8 * 16384}} {
		rates := map[int][]float64{}
		for round := range rounds {
			objects := chunks(i*rounds+round, load.keys)
			for _, partitions := range counts {
				rates[partitions] = append(rates[partitions], perSecond(len(objects), func() {
					inParallel(b, objects, load.batch, load.callers, func(caller int, batch []client.Object) error {
						_, err := clients[partitions][caller%3].Place(b.Context(), "", batch)
						return err
					})
				}))
			}
		}
		for partitions, all := range rates {
			slices.Sort(all)
			b.ReportMetric(all[rounds/2], fmt.Sprintf("by%d/p%d", load.batch, partitions))
		}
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
