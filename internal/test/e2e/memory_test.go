//go:build unix && long

package e2e

import (
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"testing"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/test/testcluster"
	"github.com/placer/placer/internal/test/testproc"
	"github.com/placer/placer/internal/test/teststore"
)

// liveAfterGC finds, in the runtime's trace, the MiB that a collection left.
var liveAfterGC = regexp.MustCompile(`\d+->\d+->(\d+) MB`)

// liveHeap keeps a node collecting with small reads, and returns the least that it was left with.
func liveHeap(b *testing.B, n *testproc.Node) float64 {
	b.Helper()
	caller, keys := testcluster.Dial(b, n.Addr), teststore.Keys(chunks(0, 2000))
	from := len(n.Log())
	var live []float64
	n.Await(func() error {
		if _, err := caller.Locate(b.Context(), "", keys); err != nil {
			return err
		}
		live = nil
		for _, match := range liveAfterGC.FindAllStringSubmatch(n.Log()[from:], -1) {
			mebibytes, _ := strconv.ParseFloat(match[1], 64) // it is digits
			live = append(live, mebibytes*(1<<20))
		}
		if len(live) < 4 {
			return fmt.Errorf("only %d collections", len(live))
		}
		return nil
	})
	return slices.Min(live)
}

// etcdInUse returns the bytes of etcd's file that are in use once its history is gone.
func etcdInUse(b *testing.B, etcd *testproc.Etcd) float64 {
	b.Helper()
	// A revision of its own, since the embedded etcd may have compacted the latest already.
	marker, err := etcd.Client.Put(b.Context(), "compact-to-here", "")
	if err == nil {
		_, err = etcd.Client.Compact(b.Context(), marker.Header.Revision, clientv3.WithCompactPhysical())
	}
	if err == nil {
		_, err = etcd.Client.Defragment(b.Context(), etcd.URL())
	}
	if err != nil {
		b.Fatal(err)
	}
	state, err := etcd.Client.Status(b.Context(), etcd.URL())
	if err != nil {
		b.Fatal(err)
	}
	return float64(state.DbSizeInUse)
}

// BenchmarkRecordSize reserves and commits digest keys with one replica, on one node.
func BenchmarkRecordSize(b *testing.B) {
	c := testproc.New(b)
	c.Etcd.Start()
	n := c.Add()
	n.Env = []string{"GODEBUG=gctrace=1", "GOGC=10"}
	n.Start()
	n.AwaitReady()
	empty := liveHeap(b, n)

	objects, caller := chunks(1, scaled(benchRecords)), c.Client()
	inParallel(b, objects, 16384, 2, func(_ int, batch []client.Object) error {
		_, err := store(b, caller, batch)
		return err
	})
	records := float64(len(objects))
	b.ReportMetric(0, "ns/op")
	b.ReportMetric((liveHeap(b, n)-empty)/records, "heap-B/record")
	b.ReportMetric(float64(liveBytes(b, c.Etcd))/records, "etcd-B/record")
	rewriteAll(b, c)
	b.ReportMetric(float64(liveBytes(b, c.Etcd))/records, "rewritten-B/record")
	b.ReportMetric(etcdInUse(b, c.Etcd)/records, "rewritten-file-B/record")
}
