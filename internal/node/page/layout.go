package page

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/placer/placer/internal/units"
)

const (
	// If there are more nodes than crowded, each gets a single line, and a host of several is folded into one.
	crowded = 24
	// troublesShown keeps the zones in sight when much is wrong.
	troublesShown = 12
)

// group is the nodes of a zone, a host or a class.
type group struct {
	Name string
	usage
	Nodes []node
}

// groupBy sorts the groups by name, and keeps the order of the nodes in each.
func groupBy(nodes []node, nameOf func(node) string) []group {
	groups := map[string]group{}
	for _, n := range nodes {
		g := groups[nameOf(n)]
		g.Name, g.Nodes = nameOf(n), append(g.Nodes, n)
		g.add(n.usage)
		groups[g.Name] = g
	}
	return slices.SortedFunc(maps.Values(groups), func(a, b group) int { return units.CompareNames(a.Name, b.Name) })
}

func hostOf(n node) string  { return cmp.Or(n.Host, n.Name) }
func classOf(n node) string { return n.Class }

// Count gives the number of nodes in words.
func (g group) Count() string { return units.Count(len(g.Nodes), "node", "") }

// Classes gives, for example, "10 hdd, 2 ssd".
func (g group) Classes() string {
	classes := groupBy(g.Nodes, classOf)
	if len(classes) == 1 && classes[0].Name == "" {
		return g.Count()
	}
	var parts []string
	for _, class := range classes {
		parts = append(parts, fmt.Sprint(len(class.Nodes), " ", cmp.Or(class.Name, "without a class")))
	}
	return strings.Join(parts, ", ")
}

// zone is a card. Its name is empty if it stands for the zones that are too small for a card each.
type zone struct {
	group
	// Hosts have several nodes each, and Singles are the nodes that have a host to themselves.
	Hosts   []group
	Singles []node
}

func layOut(nodes []node) (zones []zone) {
	small := map[string]bool{}
	for _, z := range groupBy(nodes, func(n node) string { return n.Zone }) {
		oneNode := len(z.Nodes) == 1 && z.Nodes[0].Name == z.Name
		oneHost := !slices.ContainsFunc(z.Nodes, func(n node) bool { return hostOf(n) != z.Name })
		small[z.Name] = oneNode || oneHost && len(nodes) > crowded
	}
	card := func(n node) string {
		if small[n.Zone] {
			return ""
		}
		return n.Zone
	}
	for _, g := range groupBy(nodes, card) {
		z := zone{group: g}
		for _, host := range groupBy(g.Nodes, hostOf) {
			if len(host.Nodes) > 1 {
				z.Hosts = append(z.Hosts, host)
			} else {
				z.Singles = append(z.Singles, host.Nodes[0])
			}
		}
		zones = append(zones, z)
	}
	return zones
}

// trouble is a node that needs a look, or all the nodes of a host if they have the same trouble.
type trouble struct {
	Name, Where, Word, Ailment string
	Tone                       tone
}

// troublesOf puts the worst first.
func troublesOf(nodes []node) (troubles []trouble) {
	for _, host := range groupBy(nodes, hostOf) {
		first := host.Nodes[0]
		alike := !slices.ContainsFunc(host.Nodes, func(n node) bool { return n.Trouble != first.Trouble || n.Tone != first.Tone })
		if alike && len(host.Nodes) > 1 && first.Trouble != "" {
			troubles = append(troubles, trouble{Name: host.Name, Where: "all " + host.Count(), Word: first.Trouble, Tone: first.Tone})
			continue
		}
		for _, n := range host.Nodes {
			if n.Trouble != "" {
				troubles = append(troubles, trouble{n.Name, n.Zone, n.Trouble, n.Ailment, n.Tone})
			}
		}
	}
	order := []tone{bad, warning, muted}
	slices.SortStableFunc(troubles, func(a, b trouble) int { return cmp.Compare(slices.Index(order, a.Tone), slices.Index(order, b.Tone)) })
	return troubles
}
