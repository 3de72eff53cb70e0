package page

import (
	"fmt"
	"slices"

	placerv1 "github.com/placer/placer/proto/placer/v1"
)

// conditionsShown keeps the nodes in sight when many of them have a condition each.
const conditionsShown = 5

// tone is a class in page.css. It only ever colours words that say the same.
type tone string

const (
	good    tone = "good"
	warning tone = "warning"
	bad     tone = "bad"
	busy    tone = "busy"
	muted   tone = "muted"
)

var tones = map[string]tone{"ok": good, "warning": warning, "critical": bad}

// health is the cluster's headline, and then its conditions.
type health struct {
	Tone     tone
	Sentence string
	Details  []string
}

func healthOf(s *placerv1.GetStatusResponse) health {
	h := health{Tone: tones[s.GetSeverity()], Sentence: s.GetHeadline()}
	all := s.GetConditions()
	shown := all
	if len(all) > conditionsShown {
		// The twelve nodes of a dead host must not hide what else is wrong.
		shown = slices.CompactFunc(slices.Clone(all), func(a, b *placerv1.Condition) bool { return a.GetKind() == b.GetKind() })
		shown = shown[:min(len(shown), conditionsShown)]
	}
	for _, c := range shown {
		if c.GetMessage() == h.Sentence {
			h.Details = append(h.Details, c.GetNext())
		} else {
			h.Details = append(h.Details, c.GetMessage()+" "+c.GetNext())
		}
	}
	if len(shown) < len(all) {
		h.Details = append(h.Details, fmt.Sprintf(`And %d more: see "placerctl status".`, len(all)-len(shown)))
	}
	return h
}
