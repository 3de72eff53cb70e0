package placement

import (
	"fmt"
	"math/rand/v2"
	"runtime"
	"testing"
)

// planRecord is as compact as a directory's, so that ten million fit in 240 MB.
type planRecord struct {
	fingerprint Fingerprint
	size        uint32
	holders     [3]NodeID
}

// BenchmarkPlanJoin plans joins to 100 mixed disks in 5 zones, which hold 3
// copies of 10 million objects. Each plan starts without pooled memory, so B/op
// bounds its peak; it should be the same however many moves there are.
func BenchmarkPlanJoin(b *testing.B) {
	const objects = 10_000_000
	m := Map{Choices: 2, Layout: Shared, Partitions: 32, Replicas: 3}
	const unit = objects * planMeanSize / 30
	for i := range 100 {
		planJoin(&m, fmt.Sprint("n", i+1), fmt.Sprint("z", i%5), unit<<(i%3))
	}
	c := planNewCluster(b, m)
	partitions, logical, stored := planFillRecords(b, c.topology, objects)
	for _, joining := range []int{1, 50} {
		b.Run(fmt.Sprint("nodes=", joining), func(b *testing.B) {
			c.setMap(m)
			grown, survey := c.editMap(), Survey{Partitions: logical}
			for i := range joining {
				planJoin(&grown, fmt.Sprint("new", i), fmt.Sprint("z", i%5), 2*unit)
			}
			for _, n := range grown.Nodes {
				survey.Nodes = append(survey.Nodes, NodeSurvey{ID: n.ID, Stored: stored[n.ID], Alive: true})
			}
			c.setMap(grown)
			c.topology.Candidates(nil, 0) // builds the slot tables
			var plan Plan
			b.ReportAllocs()
			for b.Loop() {
				b.StopTimer()
				runtime.GC() // twice, to empty the pools
				runtime.GC()
				b.StartTimer()
				plan = planOverRecords(b, c.topology, survey, partitions)
			}
			b.ReportMetric(b.Elapsed().Seconds()/float64(b.N), "s/op")
			b.ReportMetric(float64(plan.Objects), "moves")
			b.ReportMetric(plan.ImbalanceAfter, "imbalance")
		})
	}
}

func planFillRecords(b *testing.B, t *Topology, objects int) (partitions [][]planRecord, logical []uint64, stored map[NodeID]uint64) {
	partitions, logical, stored = make([][]planRecord, t.m.Partitions), make([]uint64, t.m.Partitions), map[NodeID]uint64{}
	for i := range partitions {
		partitions[i] = make([]planRecord, 0, objects/len(partitions)*102/100)
	}
	chooser, random := NewChooser(t, 0), rand.New(rand.NewPCG(1, 0))
	for range objects {
		r := planRecord{fingerprint: Fingerprint(random.Uint64()), size: uint32(planSize(random, 1))}
		if _, err := chooser.Choose(r.holders[:0], r.fingerprint, uint64(r.size), nil); err != nil {
			b.Fatal(err)
		}
		partition, _ := t.Partition(r.fingerprint)
		partitions[partition] = append(partitions[partition], r)
		logical[partition] += uint64(r.size)
		for _, id := range r.holders {
			stored[id] += uint64(r.size)
		}
	}
	return partitions, logical, stored
}

func planOverRecords(b *testing.B, t *Topology, s Survey, partitions [][]planRecord) Plan {
	plan, err := t.PlanRebalance(s, func(round Round) (Outcome, error) {
		return t.PlanRound(round, func(yield func(Object) bool) {
			records := partitions[round.Partition]
			for i := range records {
				if r := &records[i]; !yield(Object{Fingerprint: r.fingerprint, Size: uint64(r.size), Holders: r.holders[:]}) {
					return
				}
			}
		}, nil), nil
	})
	if err != nil {
		b.Fatal(err)
	}
	return plan
}
