package conditions

import (
	"fmt"
	"maps"
	"slices"

	placerv1 "github.com/placer/placer/proto/placer/v1"
)

// allIsWell is the headline of a cluster that needs no operator. An object outlives a loss
// only if its record does too, so the claim is no greater than etcd allows.
func allIsWell(s *placerv1.GetStatusResponse) string {
	survives, nodes := s.GetSurvives(), s.GetNodes()
	switch {
	case s.GetObjects() == 0:
		return "All is well, and nothing is stored yet."
	case survives.GetNodes() == 0 && s.GetUnconfirmed() > 0:
		return "All is well, but objects have no spare copy that is confirmed."
	case survives.GetNodes() == 0:
		return "All is well, but objects have no spare copy."
	}
	for _, unit := range []struct {
		noun   string
		copies uint32
		of     func(*placerv1.Node) string
		used   bool
	}{
		{"zone", survives.GetZones(), (*placerv1.Node).GetZone, slices.ContainsFunc(nodes, hasZone)},
		{"host", survives.GetHosts(), (*placerv1.Node).GetHost, slices.ContainsFunc(nodes, hasHost)},
		{"node", survives.GetNodes(), (*placerv1.Node).GetName, true},
	} {
		if n := etcdOutlives(s, unit.copies, unit.of); n > 0 && unit.used {
			return "All is well, and every object would outlive " + lossOf(n, unit.noun) + externalEtcd(s) + "."
		}
	}
	members := Facts{Status: s}.namesOf((*placerv1.Node).GetEtcdMember)
	if len(members) == 1 {
		return "All is well, and every object has a spare copy, but node " + members[0] + " holds the only etcd."
	}
	return "All is well, and every object has a spare copy, but etcd needs each of the nodes " + some(members) + "."
}

// etcdOutlives returns how many nodes, hosts or zones may be lost, up to most, before the members of etcd that run in nodes lose their quorum.
func etcdOutlives(s *placerv1.GetStatusResponse, most uint32, siteOf func(*placerv1.Node) string) uint32 {
	members := map[string]uint32{}
	for _, n := range s.GetNodes() {
		if n.GetEtcdMember() {
			members[siteOf(n)]++
		}
	}
	sizes, lost := slices.Sorted(maps.Values(members)), uint32(0)
	slices.Reverse(sizes)
	for sites, size := range sizes {
		if lost += size; lost > s.GetSurvives().GetEtcdMembers() {
			return min(most, uint32(sites))
		}
	}
	return most
}

// externalEtcd qualifies the claim for an etcd that cannot lose a member. placer does not know where it runs.
func externalEtcd(s *placerv1.GetStatusResponse) string {
	if s.GetSurvives().GetEtcdMembers() > 0 {
		return ""
	}
	return ", as long as etcd lives: it has no member to spare"
}

func hasZone(n *placerv1.Node) bool { return n.GetZone() != n.GetName() && n.GetZone() != n.GetHost() }

func hasHost(n *placerv1.Node) bool { return n.GetHost() != n.GetName() }

func lossOf(n uint32, noun string) string {
	if n == 1 {
		return "the loss of any one " + noun
	}
	return fmt.Sprintf("the loss of any %d %ss", n, noun)
}
