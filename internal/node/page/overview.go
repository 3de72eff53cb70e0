package page

import (
	"fmt"
	"slices"

	"github.com/placer/placer/internal/each"
	"github.com/placer/placer/internal/units"
	"github.com/placer/placer/placement"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

const nearlyFull = 0.9

// overview is the part of the page that GetStatus fills.
type overview struct {
	Health health
	// Status is nil if the cluster is unavailable.
	Status *placerv1.GetStatusResponse
	usage
	Zones []zone
	// Classes has the active nodes of each class, if any has one.
	Classes []group
	Crowded bool
	// Troubles saves searching a crowded page.
	Troubles     []trouble
	MoreTroubles int
	err          error
}

// Copies says how many an object should have, unless its namespace has a number of its own.
func (o *overview) Copies() string {
	external, managed := o.Status.GetReplicas(), o.Status.GetManagedReplicas()
	switch n := o.Status.GetManagedObjects(); {
	case n == 0 || managed == external:
		return units.Count(external, "copy", "copies") + " by default"
	case n+o.Status.GetPending() == o.Status.GetObjects():
		return units.Count(managed, "copy", "copies") + " by default"
	default:
		return fmt.Sprintf("%s by default, or %d if managed", units.Count(external, "copy", "copies"), managed)
	}
}

// SharedHosts returns the hosts that have several nodes.
func (o *overview) SharedHosts() (names []string) {
	for _, z := range o.Zones {
		for _, host := range z.Hosts {
			names = append(names, host.Name)
		}
	}
	return names
}

// usage is the space of one node or many.
type usage struct{ Recorded, Foreign, Capacity uint64 }

func (u *usage) add(other usage) {
	*u = usage{u.Recorded + other.Recorded, u.Foreign + other.Foreign, u.Capacity + other.Capacity}
}

func (u usage) share(bytes uint64) float64 { return float64(bytes) / float64(max(u.Capacity, 1)) }

func (u usage) Used() uint64          { return u.Recorded + u.Foreign }
func (u usage) Fill() float64         { return u.share(u.Used()) }
func (u usage) RecordedFill() float64 { return u.share(u.Recorded) }

type node struct {
	Name, Host, Zone, Class string
	Copies                  uint64
	usage
	// Trouble is a word or two, or empty. Tone is its class.
	Trouble string
	Tone    tone
	// Ailment says why the node is sick, if it is.
	Ailment string
	// Level is the fill of the node's class, or 0 to leave that mark out.
	Level float64
	// NamesHost is set if nothing around the node says what its host is.
	NamesHost bool
	active    bool
}

func newNode(n *placerv1.Node) node {
	out := node{Name: n.GetName(), Host: n.GetHost(), Zone: n.GetZone(), Copies: n.GetObjects(), usage: usage{n.GetBytes(), n.GetForeignBytes(), n.GetCapacity()}}
	out.Class, out.Ailment, out.active = n.GetClass(), n.GetHealthReason(), n.GetState() == string(placement.Active)
	switch sick := n.GetHealth() == "sick"; {
	case n.GetState() == "down":
		out.Trouble, out.Tone = "down", bad
	case sick && !n.GetAlive():
		out.Trouble, out.Tone = "sick", bad
	case sick:
		out.Trouble, out.Tone = "sick", warning
	case !n.GetAlive():
		out.Trouble, out.Tone = "not answering", bad
	case !out.active:
		out.Trouble, out.Tone = n.GetState(), muted
	case n.GetDiskFull():
		out.Trouble, out.Tone = "disk full", warning
	case out.Fill() >= nearlyFull:
		out.Trouble, out.Tone = "nearly full", warning
	}
	return out
}

func newOverview(s *placerv1.GetStatusResponse) *overview {
	o := &overview{Health: healthOf(s), Status: s, Crowded: len(s.GetNodes()) > crowded}
	nodes := each.Map(s.GetNodes(), newNode)
	slices.SortFunc(nodes, func(a, b node) int { return units.CompareNames(a.Name, b.Name) })

	// As in the imbalance: the space of a node that is leaving is not there to be filled.
	classes := groupBy(slices.DeleteFunc(slices.Clone(nodes), func(n node) bool { return !n.active }), classOf)
	levels, sharers := map[string]float64{}, map[string]int{}
	for _, class := range classes {
		o.add(class.usage)
		if levels[class.Name] = class.Fill(); class.Name != "" {
			o.Classes = classes
		}
	}
	for _, n := range nodes {
		sharers[hostOf(n)]++
	}
	for i, n := range nodes {
		nodes[i].Level = levels[n.Class]
		nodes[i].NamesHost = sharers[hostOf(n)] == 1 && hostOf(n) != n.Name && hostOf(n) != n.Zone
	}
	o.Zones = layOut(nodes)
	if o.Crowded {
		troubles := troublesOf(nodes)
		o.Troubles, o.MoreTroubles = troubles[:min(len(troubles), troublesShown)], max(0, len(troubles)-troublesShown)
	}
	return o
}

func unavailable(err error) *overview {
	return &overview{Health: health{Tone: bad, Sentence: "The cluster is unavailable.", Details: []string{cause(err)}}, err: err}
}
