package rebalance

import (
	"testing"

	"google.golang.org/protobuf/proto"

	"github.com/placer/placer/internal/each"
)

func TestAnEmptyClusterClaimsOnlyWhatTheNextObjectIsSureOf(t *testing.T) {
	type site struct{ host, zone int32 }
	for name, c := range map[string]struct {
		sites                []site
		replicas             int32
		copies, hosts, zones int32
	}{
		"no live node":             {[]site{{}}, 2, 0, 0, 0},
		"one host":                 {[]site{{}, {1, 1}, {1, 1}}, 2, 2, 1, 1},
		"two hosts in one zone":    {[]site{{1, 1}, {1, 1}, {2, 1}}, 2, 2, 2, 1},
		"three hosts in two zones": {[]site{{1, 1}, {2, 1}, {3, 2}}, 3, 3, 3, 2},
		"hosts that are zones":     {[]site{{1, 1}, {1, 1}, {2, 2}, {2, 2}}, 2, 2, 2, 2},
		"a host in two zones":      {[]site{{1, 1}, {1, 2}, {2, 3}}, 2, 2, 1, 2},
	} {
		hosts, zones := each.Map(c.sites, func(s site) int32 { return s.host }), each.Map(c.sites, func(s site) int32 { return s.zone })
		if got := survivalOfNext(hosts, zones, c.replicas); !proto.Equal(got, &Survival{Copies: c.copies, Hosts: c.hosts, Zones: c.zones}) {
			t.Errorf("%s: got %+v, want %d copies on %d hosts in %d zones", name, got, c.copies, c.hosts, c.zones)
		}
	}
}
