//go:build unix && long

package rebalance

import (
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"flag"
	"regexp"
	"testing"
	"time"

	"github.com/placer/placer/client"
)

var records = flag.Int("rebalance.records", 3_000_000, "how many records BenchmarkLargeCluster starts with")

// placeChunks records n more chunks, from number first on.
func (r *rig) placeChunks(first, n int) {
	objects := make([]client.Object, n)
	for i := range objects {
		sum := sha256.Sum256(binary.AppendUvarint(nil, uint64(first+i)))
		objects[i] = client.Object{Key: hex.EncodeToString(sum[:]), Size: 1 + uint64(binary.BigEndian.Uint16(sum[:]))}
	}
	_, err := r.client.Place(r.t.Context(), namespace, objects)
	r.Check(err)
}

var plannedLine = regexp.MustCompile(`planned.* took=(\S+)`)

// planning sums the time that coordinators have spent on plans, from their logs.
func (r *rig) planning() (sum time.Duration) {
	for _, n := range r.Nodes {
		for _, match := range plannedLine.FindAllStringSubmatch(n.Log(), -1) {
			took, err := time.ParseDuration(match[1])
			r.Check(err)
			sum += took
		}
	}
	return sum
}

// BenchmarkLargeCluster times a join's forecast on four nodes with two replicas,
// beside fsck, which also reads every record. It then measures the share of
// time that goes on planning when nothing needs to move. Run it with -benchtime 1x.
func BenchmarkLargeCluster(b *testing.B) {
	const debug, batch, period = "--log-level=debug", 50_000, 30 * time.Second
	r, placed := startRig(b, 2, debug, debug, debug, debug), 0
	for ; placed < *records; placed += batch {
		r.placeChunks(placed, batch)
	}
	if r.JSON("rebalance wait").Want(0); r.planning() == 0 {
		b.Fatal("no node has logged a plan")
	}
	for b.Loop() {
		began := time.Now()
		b.ReportMetric(float64(r.plan("--add node5:1TiB").Objects), "moves")
		b.ReportMetric(time.Since(began).Seconds(), "s/forecast")
		began = time.Now()
		r.JSON("fsck").Want(0)
		b.ReportMetric(time.Since(began).Seconds(), "s/fsck")

		for _, phase := range []struct {
			name      string
			perSecond int
		}{{"idle", 0}, {"writing", 10_000}} {
			before, began, tick := r.planning(), time.Now(), time.NewTicker(time.Second)
			for ; time.Since(began) < period; <-tick.C {
				r.placeChunks(placed, phase.perSecond)
				placed += phase.perSecond
			}
			tick.Stop()
			b.ReportMetric(100*float64(r.planning()-before)/float64(time.Since(began)), "%planning/"+phase.name)
		}
	}
}
