package page

import (
	"fmt"
	"slices"

	placerv1 "github.com/placer/placer/proto/placer/v1"

	"github.com/placer/placer/internal/units"
)

// warningsShown keeps the nodes in sight when many of them have a warning each.
const warningsShown = 5

// tone is a class in page.css. It only ever colours words that say the same.
type tone string

const (
	good    tone = "good"
	warning tone = "warning"
	bad     tone = "bad"
	busy    tone = "busy"
	muted   tone = "muted"
)

// health is the worst thing that is true of the cluster, and then all its warnings.
type health struct {
	Tone     tone
	Sentence string
	Details  []string
}

func healthOf(s *placerv1.GetStatusResponse) health {
	var h health
	h.Tone, h.Sentence = headline(s)
	for i, text := range s.GetWarnings() {
		if i == warningsShown {
			h.Details = append(h.Details, fmt.Sprintf(`And %d more: see "placerctl status".`, len(s.GetWarnings())-i))
			break
		}
		h.Details = append(h.Details, sentence(text))
	}
	return h
}

func headline(s *placerv1.GetStatusResponse) (tone, string) {
	silent := slices.DeleteFunc(slices.Clone(s.GetNodes()), (*placerv1.Node).GetAlive)
	away := fmt.Sprintf("%d of %d nodes are not answering", len(silent), len(s.GetNodes()))
	if len(silent) == 1 {
		away = "Node " + silent[0].GetName() + " is not answering"
	}
	switch {
	case s.GetUnreadable() > 0:
		return bad, units.Count(s.GetUnreadable(), "object has", "objects have") + " no copy on a live node."
	case len(silent) > 0:
		return warning, away + ", and every object still has a live copy."
	case s.GetShort() > 0:
		return warning, units.Count(s.GetShort(), "object is", "objects are") + " short of copies, and can still be read."
	case len(s.GetWarnings()) > 0:
		return warning, "Every object has its copies, but " + units.Count(len(s.GetWarnings()), "thing needs", "things need") + " attention."
	case s.GetObjects() == 0:
		return good, "All is well, and nothing is stored yet."
	case s.GetSurvives().GetZones() > 0 && slices.ContainsFunc(s.GetNodes(), hasZone):
		return good, "All is well, and every object would outlive " + anyOf(s.GetSurvives().GetZones(), "zone") + "."
	case s.GetSurvives().GetHosts() > 0 && slices.ContainsFunc(s.GetNodes(), hasHost):
		return good, "All is well, and every object would outlive " + anyOf(s.GetSurvives().GetHosts(), "host") + "."
	case s.GetSurvives().GetNodes() > 0:
		return good, "All is well, and every object would outlive " + anyOf(s.GetSurvives().GetNodes(), "node") + "."
	default:
		return good, "All is well, but objects have no spare copy."
	}
}

func hasZone(n *placerv1.Node) bool { return n.GetZone() != n.GetName() && n.GetZone() != n.GetHost() }

func hasHost(n *placerv1.Node) bool { return n.GetHost() != n.GetName() }

func anyOf(n uint32, noun string) string {
	if n == 1 {
		return "the loss of any one " + noun
	}
	return fmt.Sprintf("the loss of any %d %ss", n, noun)
}
