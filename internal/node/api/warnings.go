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
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

const (
	nearlyFull = 0.9
	// manyDrops is more than a mover that is about to be started would explain.
	manyDrops = 5000
)

// warnings say what needs an operator's attention just now.
func (s Placer) warnings(view *cluster.View, total *record.Tally, survival *rebalance.Survival, status *placerv1.GetStatusResponse) (warnings []string) {
	warn := func(format string, args ...any) { warnings = append(warnings, fmt.Sprintf(format, args...)) }
	for _, n := range status.GetNodes() {
		switch {
		case !n.GetAlive() && s.Gossip.Running(view.Named(n.GetName())):
			warn("node %s has lost its watched disk; mount it again, or restart the node with --replace", n.GetName())
		case !n.GetAlive():
			warn("node %s is not answering", n.GetName())
		case fill(n) >= nearlyFull:
			warn("node %s is %.0f%% full", n.GetName(), 100*fill(n))
		}
	}
	if status.GetUnreadable() > 0 {
		warn(`no live node has a copy of %s; see "placerctl fsck"`, units.Count(status.GetUnreadable(), "object", ""))
	}
	if status.GetShort() > 0 {
		warn(`live nodes are short of copies of %s; see "placerctl rebalance status"`, units.Count(status.GetShort(), "object", ""))
	}
	if survival.Doubted > 0 {
		warn(`%s may be gone, since a disk or etcd has gone back in time, or a list may have been stale; `+
			`list each store afresh for "placerctl fsck --node NODE -f LIST --repair --fresh"`, units.Count(survival.Doubted, "copy", "copies"))
	}
	if etcd := status.GetEtcd(); etcd.GetAnswering() < etcd.GetMembers() {
		warn("only %d of etcd's %d members answer", etcd.GetAnswering(), etcd.GetMembers())
	}
	if !view.Settings.HadMover && total.Deleted >= manyDrops {
		warn(`%d deleted objects wait for a mover, and none has ever connected: run one or, if you remove the bytes yourself, `+
			`"placerctl config set keep-drops false"`, total.Deleted)
	}
	if err := s.Home.SpaceWarning(); err != nil {
		warn("%v", err)
	}
	return append(warnings, s.Rebalancer.Warnings(view)...)
}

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
			warn("nodes %s share a file system on host %s, so they fail together, and count the same free space", strings.Join(names, ", "), host)
		}
	}
	return warnings
}
