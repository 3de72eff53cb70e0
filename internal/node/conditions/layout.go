package conditions

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/placer/placer/cluster"
	"github.com/placer/placer/internal/units"
	"github.com/placer/placer/placement"
)

// findInLayout says where replicas, zones, hosts and disks protect less than they seem to.
func (l *List) findInLayout(f Facts) {
	nodes := slices.DeleteFunc(slices.Clone(f.Map.Members), func(n cluster.Member) bool { return n.State == placement.Removed })
	zones := map[string]bool{}
	for _, n := range nodes {
		zones[n.Node().ZoneName()] = true
	}
	anyManaged := f.Total.Managed.Objects > 0
	if replicas := f.Map.Replicas(anyManaged); len(zones) < replicas {
		l.add(TooFewZones, "", fmt.Sprintf("%d replicas are wanted, and the cluster has only %s", replicas, units.Count(len(zones), "zone", "")),
			"add a node in another zone, or lower replicas")
	}
	l.findInPolicies(f, nodes)
	// A namespace that has asked for one copy needs no warning.
	if f.Total.Managed.Objects > f.Survival.GetOwnManaged() && f.Map.Replicas(true) == 1 && len(nodes) > 1 {
		l.add(OneCopy, "", "managed objects have one copy, so losing any node loses some",
			command("config set replicas 2")+" gives all objects a second, and "+command("config set replicas auto")+" only the managed ones")
	}
	if f.Survival.GetHosts() < f.Survival.GetZones() {
		l.add(ZonesShareHost, "", "copies in distinct zones are on one host", "give the nodes of a host the same --zone")
	}
	l.findSharedFileSystems(nodes)
}

func (l *List) findSharedFileSystems(nodes []cluster.Member) {
	sharers := map[string][]string{} // the nodes' names, by host and file system
	for _, n := range nodes {
		if n.Host != "" && n.FileSystem != "" {
			id := n.Host + "\n" + n.FileSystem
			sharers[id] = append(sharers[id], n.Name)
		}
	}
	for _, id := range slices.Sorted(maps.Keys(sharers)) {
		if names := sharers[id]; len(names) > 1 {
			slices.Sort(names)
			host, _, _ := strings.Cut(id, "\n")
			l.add(SharedFileSystem, "", fmt.Sprintf("nodes %s share a file system on host %s, so they fail together, and count the same free space",
				strings.Join(names, ", "), host), "give each node a disk of its own")
		}
	}
}
