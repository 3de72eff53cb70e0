package page

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/placer/placer/internal/units"
	"github.com/placer/placer/placement"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

const (
	nearlyFull = 0.9
	// If there are more nodes than crowded, each gets a single line.
	crowded = 24
)

// overview is the part of the page that GetStatus fills.
type overview struct {
	Health health
	// Status is nil if the cluster is unavailable.
	Status *placerv1.GetStatusResponse
	usage
	Zones   []zone
	Crowded bool
	err     error
}

// Copies says how many each object should have.
func (o *overview) Copies() string {
	external, managed := o.Status.GetReplicas(), o.Status.GetManagedReplicas()
	switch n := o.Status.GetManagedObjects(); {
	case n == 0 || managed == external:
		return units.Count(external, "copy", "copies") + " each"
	case n+o.Status.GetPending() == o.Status.GetObjects():
		return units.Count(managed, "copy", "copies") + " each"
	default:
		return fmt.Sprintf("%s each, or %d if managed", units.Count(external, "copy", "copies"), managed)
	}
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

type zone struct {
	// Name is empty for the nodes that are each a zone of their own.
	Name string
	usage
	Nodes []node
}

type node struct {
	Name, Host, Zone string
	Copies           uint64
	usage
	// Trouble is a word or two, or empty. Tone is its class.
	Trouble string
	Tone    tone
	// Ailment says why the node is sick, if it is.
	Ailment string
	// Level is the whole cluster's fill, or 0 to leave that mark out.
	Level float64
}

func newNode(n *placerv1.Node) node {
	out := node{Name: n.GetName(), Host: n.GetHost(), Zone: n.GetZone(), Copies: n.GetObjects(), usage: usage{n.GetBytes(), n.GetForeignBytes(), n.GetCapacity()}}
	out.Ailment = n.GetHealthReason()
	switch sick := n.GetHealth() == "sick"; {
	case n.GetState() == "down":
		out.Trouble, out.Tone = "down", bad
	case sick && !n.GetAlive():
		out.Trouble, out.Tone = "sick", bad
	case sick:
		out.Trouble, out.Tone = "sick", warning
	case !n.GetAlive():
		out.Trouble, out.Tone = "not answering", bad
	case n.GetState() != string(placement.Active):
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
	members := map[string]int{}
	for _, n := range s.GetNodes() {
		// As in the imbalance: the space of a node that is leaving is not there to be filled.
		if members[n.GetZone()]++; n.GetState() == string(placement.Active) {
			o.add(newNode(n).usage)
		}
	}
	zones := map[string]zone{}
	for _, message := range s.GetNodes() {
		n, name := newNode(message), message.GetZone()
		n.Level = o.Fill()
		if name == n.Name && members[name] == 1 {
			name = ""
		}
		z := zones[name]
		z.Name, z.Nodes = name, append(z.Nodes, n)
		z.add(n.usage)
		zones[name] = z
	}
	o.Zones = slices.SortedFunc(maps.Values(zones), func(a, b zone) int { return compareNames(a.Name, b.Name) })
	for _, z := range o.Zones {
		slices.SortFunc(z.Nodes, func(a, b node) int { return compareNames(a.Name, b.Name) })
	}
	return o
}

func unavailable(err error) *overview {
	return &overview{Health: health{Tone: bad, Sentence: "The cluster is unavailable.", Details: []string{cause(err)}}, err: err}
}

// compareNames puts node2 before node10.
func compareNames(a, b string) int {
	const digits = "0123456789"
	return cmp.Or(strings.Compare(strings.TrimRight(a, digits), strings.TrimRight(b, digits)), cmp.Compare(len(a), len(b)), strings.Compare(a, b))
}
