package ctl

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/dustin/go-humanize"

	"github.com/placer/placer/internal/cli/exit"
	"github.com/placer/placer/internal/units"
	"github.com/placer/placer/placement"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

// manyNodes is about as many lines as a terminal shows.
const manyNodes = 40

type statusOptions struct {
	host string
	all  bool
}

func nodesOfHost(nodes []*placerv1.Node, host string) ([]*placerv1.Node, error) {
	if own := byHost(nodes)[host]; len(own) > 0 {
		return own, nil
	}
	return nil, exit.Usagef(`there is no host %s; "placerctl status" lists the hosts`, excerpt(host))
}

func byHost(nodes []*placerv1.Node) map[string][]*placerv1.Node {
	hosts := map[string][]*placerv1.Node{}
	for _, n := range nodes {
		hosts[n.GetHost()] = append(hosts[n.GetHost()], n)
	}
	return hosts
}

// printLayout prints the nodes and the conditions, in summary if they would not fit on a screen.
func printLayout(s *session, status *placerv1.GetStatusResponse, o statusOptions) error {
	nodes, conditions := status.GetNodes(), status.GetConditions()
	slices.SortFunc(nodes, func(a, b *placerv1.Node) int { return units.CompareNames(a.GetName(), b.GetName()) })
	if o.host != "" {
		conditions = slices.DeleteFunc(conditions, func(c *placerv1.Condition) bool {
			return c.GetNode() != "" && !slices.ContainsFunc(nodes, func(n *placerv1.Node) bool { return n.GetName() == c.GetNode() })
		})
	}
	hosts := byHost(nodes)
	if o.all || o.host != "" || len(nodes) <= manyNodes || len(hosts) == len(nodes) {
		err := printNodes(s, nodes)
		printConditions(s, conditions)
		return err
	}
	if err := printHosts(s, hosts); err != nil {
		return err
	}
	// A host's line says enough if all its nodes have the same trouble.
	odd := slices.DeleteFunc(slices.Clone(nodes), func(n *placerv1.Node) bool {
		host := hosts[n.GetHost()]
		return troubleOf(n) == "" || len(host) > 1 && !slices.ContainsFunc(host, func(other *placerv1.Node) bool { return troubleOf(other) != troubleOf(n) })
	})
	if len(odd) > 0 {
		s.printf("")
		if err := printNodes(s, odd); err != nil {
			return err
		}
	}
	printConditionsByKind(s, conditions)
	s.printf("")
	s.printf("%s on %s. 'status --host HOST' lists the nodes of one, and 'status --all' everything.", count(len(nodes), "node"), count(len(hosts), "host"))
	return nil
}

// troubleOf is empty for a node that takes copies as usual.
func troubleOf(n *placerv1.Node) string {
	switch {
	case n.GetState() == "down":
		return "down"
	case n.GetHealth() == "sick":
		return "sick"
	case !n.GetAlive():
		return "not answering"
	case n.GetState() != string(placement.Active):
		return n.GetState()
	case n.GetDiskFull():
		return "full"
	}
	return ""
}

func printHosts(s *session, hosts map[string][]*placerv1.Node) error {
	out := s.newRows("host", "zone", "nodes", "objects", "used", "capacity", "fill", "trouble")
	for _, host := range slices.SortedFunc(maps.Keys(hosts), units.CompareNames) {
		var objects, bytes, foreign, capacity uint64
		zones, classes, troubles := map[string]int{}, map[string]int{}, map[string]int{}
		for _, n := range hosts[host] {
			objects, bytes, foreign, capacity = objects+n.GetObjects(), bytes+n.GetBytes(), foreign+n.GetForeignBytes(), capacity+n.GetCapacity()
			zones[n.GetZone()]++
			classes[n.GetClass()]++
			troubles[troubleOf(n)]++
		}
		delete(troubles, "")
		out.name(host)
		out.name(strings.Join(slices.Sorted(maps.Keys(zones)), ","))
		out.prose(listCounts(classes))
		out.prose(humanize.Comma(int64(objects)))
		out.prose(units.FormatSize(bytes))
		out.prose(units.FormatSize(capacity))
		out.prose(fillBar(fill(bytes+foreign, capacity)))
		out.prose(cmp.Or(listCounts(troubles), emptyCell))
		out.end()
	}
	return out.flush()
}

// listCounts gives, for example, "10 hdd, 2 ssd".
func listCounts(counts map[string]int) string {
	var parts []string
	for _, word := range slices.Sorted(maps.Keys(counts)) {
		parts = append(parts, strings.TrimSpace(fmt.Sprint(counts[word], " ", printable(word))))
	}
	return strings.Join(parts, ", ")
}

// printConditionsByKind prints the first of each kind. The list has those of one kind next to each other.
func printConditionsByKind(s *session, conditions []*placerv1.Condition) {
	for len(conditions) > 0 {
		kind := conditions[0].GetKind()
		alike := slices.IndexFunc(conditions, func(c *placerv1.Condition) bool { return c.GetKind() != kind })
		if alike < 0 {
			alike = len(conditions)
		}
		printConditions(s, conditions[:1])
		if alike > 1 {
			s.printf("  And %d more of this kind.", alike-1)
		}
		conditions = conditions[alike:]
	}
}
