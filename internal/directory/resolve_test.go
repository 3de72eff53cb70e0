package directory

import (
	"testing"

	"github.com/placer/placer/cluster"
	"github.com/placer/placer/internal/directory/record"
	"github.com/placer/placer/placement"
)

func TestAnUpgradeKeepsCopiesThatMayHaveBeenImported(t *testing.T) {
	m := &cluster.Map{Clock: 1, ReplicasInFormat1: 1}
	for range 3 {
		m.Members = append(m.Members, cluster.Member{ID: placement.NodeID(len(m.Members) + 1), State: placement.Active})
	}
	m.Member(3).Down = true
	for name, c := range map[string]struct {
		holders ids
		keep    int
		trust   record.Trust
	}{
		"as many as replicas":   {ids{1}, 0, record.Confirmed},
		"more":                  {ids{1, 2}, 2, record.Unconfirmed},
		"more through a repair": {ids{1, 3}, 0, record.Confirmed},
	} {
		r := record.Record{State: record.Stored, Holders: c.holders}
		if catchUp(placement.DefaultNamespace, &r, m); r.Keep != c.keep || r.BestTrust() != c.trust {
			t.Errorf("%s: %+v", name, r)
		}
	}
}

func TestAnUpgradeAllowsForAMoverThatHoldsATask(t *testing.T) {
	r := record.Record{State: record.Deleted, Tasks: []record.Task{{Op: record.Drop, Node: 1, Issued: true}, {Op: record.Drop, Node: 2}}}
	catchUp(placement.DefaultNamespace, &r, &cluster.Map{Clock: 1, ReplicasInFormat1: 1})
	if r.Tasks = nil; !sameNodes(r.MustAvoid(), ids{1}) {
		t.Errorf("once other movers have done the drops, the key stays away from %v", r.MustAvoid())
	}
}
