package rebalance

import "testing"

func TestAnEmptyClusterClaimsOnlyWhatTheNextObjectIsSureOf(t *testing.T) {
	for name, c := range map[string]struct {
		sites                []site
		replicas             int
		copies, hosts, zones int
	}{
		"no live node":             {[]site{{}}, 2, 0, 0, 0},
		"one host":                 {[]site{{}, {1, 1}, {1, 1}}, 2, 2, 1, 1},
		"two hosts in one zone":    {[]site{{1, 1}, {1, 1}, {2, 1}}, 2, 2, 2, 1},
		"three hosts in two zones": {[]site{{1, 1}, {2, 1}, {3, 2}}, 3, 3, 3, 2},
		"hosts that are zones":     {[]site{{1, 1}, {1, 1}, {2, 2}, {2, 2}}, 2, 2, 2, 2},
		"a host in two zones":      {[]site{{1, 1}, {1, 2}, {2, 3}}, 2, 2, 1, 2},
	} {
		if got := survivalOfNext(c.sites, c.replicas); got != (Survival{Copies: c.copies, Hosts: c.hosts, Zones: c.zones}) {
			t.Errorf("%s: got %+v, want %d copies on %d hosts in %d zones", name, got, c.copies, c.hosts, c.zones)
		}
	}
}
