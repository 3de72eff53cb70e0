package api

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/placer/placer/cluster"
	"github.com/placer/placer/internal/directory/record"
	"github.com/placer/placer/internal/rebalance"
	"github.com/placer/placer/internal/units"
	"github.com/placer/placer/placement"
)

// layoutWarnings say where replicas, zones, hosts and disks protect less than they seem to.
func layoutWarnings(m *cluster.Map, total *record.Tally, survival *rebalance.Survival) (warnings []string) {
	warn := func(format string, args ...any) { warnings = append(warnings, fmt.Sprintf(format, args...)) }
	nodes := slices.DeleteFunc(slices.Clone(m.Members), func(n cluster.Member) bool { return n.State == placement.Removed })
	zones := map[string]bool{}
	for _, n := range nodes {
		zones[n.Node().ZoneName()] = true
	}
	anyManaged := total.Managed.Objects > 0
	if replicas := m.Replicas(anyManaged); len(zones) < replicas {
		warn("%d replicas are wanted, and the cluster has only %s", replicas, units.Count(len(zones), "zone", ""))
	}
	if anyManaged && m.Replicas(true) == 1 && len(nodes) > 1 {
		warn(`managed objects have one copy, so losing any node loses some; "placerctl config set replicas 2" gives all objects a second, ` +
			`and "placerctl config set replicas auto" only the managed ones`)
	}
	if survival.Hosts < survival.Zones {
		warn("copies in distinct zones are on one host; give the nodes of a host the same --zone")
	}
	for _, sharers := range sharedFileSystems(nodes) {
		warn("nodes %s share a file system on host %s, so they fail together, and count the same free space",
			strings.Join(sharers.names, ", "), sharers.host)
	}
	return warnings
}

type fileSystemUsers struct {
	host  string
	names []string
}

// sharedFileSystems returns the file systems that have several nodes.
func sharedFileSystems(nodes []cluster.Member) (shared []fileSystemUsers) {
	users := map[string]fileSystemUsers{}
	for _, n := range nodes {
		if id := n.Host + "\n" + n.FileSystem; n.Host != "" && n.FileSystem != "" {
			users[id] = fileSystemUsers{n.Host, append(users[id].names, n.Name)}
		}
	}
	for _, id := range slices.Sorted(maps.Keys(users)) {
		if u := users[id]; len(u.names) > 1 {
			slices.Sort(u.names)
			shared = append(shared, u)
		}
	}
	return shared
}
