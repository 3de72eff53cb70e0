package conditions

import (
	"cmp"
	"fmt"
	"maps"
	"slices"

	"github.com/placer/placer/cluster"
	"github.com/placer/placer/internal/units"
	"github.com/placer/placer/placement"
)

// findInPolicies says which namespaces ask for more than the nodes can give. Those with equal policies share a condition.
func (l *List) findInPolicies(f Facts, nodes []cluster.Member) {
	users := map[placement.Policy][]string{}
	for name, entry := range f.Map.Namespaces {
		if (entry.Replicas != 0 || entry.Class != "") && !f.hides(name) {
			policy := f.Map.Policy(name, false)
			users[policy] = append(users[policy], string(name))
		}
	}
	order := func(a, b placement.Policy) int {
		return cmp.Or(cmp.Compare(a.Class, b.Class), cmp.Compare(a.Copies, b.Copies))
	}
	for _, policy := range slices.SortedFunc(maps.Keys(users), order) {
		zones := map[string]bool{}
		for _, n := range nodes {
			if policy.Admits(n.Class) {
				zones[n.Node().ZoneName()] = true
			}
		}
		if len(zones) >= policy.Copies {
			continue
		}
		names, where, otherwise := users[policy], "the cluster", ", or change the policy with "+command("namespace set")
		slices.Sort(names)
		who := "namespace " + names[0]
		if len(names) > 1 {
			who = "namespaces " + some(names)
		}
		if policy.Class != "" {
			where = "class " + policy.Class
		}
		if len(zones) == 0 {
			l.add(EmptyClass, "", fmt.Sprintf("no node has %s, so nothing can be written to %s", where, who), "start a node with that --class"+otherwise)
		} else {
			l.add(TooFewZones, "", fmt.Sprintf("%d replicas are wanted for %s, and %s has only %s", policy.Copies, who, where, units.Count(len(zones), "zone", "")),
				"add a node to it in another zone"+otherwise)
		}
	}
}
