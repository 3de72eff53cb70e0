//go:build unix && long

package e2e

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/cli/loadtest"
	"github.com/placer/placer/internal/test/testcluster"
	"github.com/placer/placer/internal/test/testproc"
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
	_, err := loadtest.Shape{Batch: batch, Callers: callers}.Drive(b.Context(), len(objects), func(caller, from, to int) error {
		return call(caller, objects[from:to])
	})
	if err != nil {
		b.Fatal(err)
	}
}

// BenchmarkPartitions gives the median rate, in keys a second, for each number of
// partitions and size of call. The clusters take turns, so that they meet the same noise.
func BenchmarkPartitions(b *testing.B) {
	const rounds = 5
	counts := []int{8, 16, 32, 64}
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
