package page

import (
	"strings"
	"testing"

	placerv1 "github.com/placer/placer/proto/placer/v1"
)

func TestTheSentenceTellsTheWorst(t *testing.T) {
	s := &placerv1.GetStatusResponse{Nodes: []*placerv1.Node{{Name: "a", Zone: "a", Alive: true}, {Name: "b", Zone: "b", Alive: true}}}
	for _, step := range []struct {
		change func()
		tone   tone
		says   string
	}{
		{func() {}, good, "nothing is stored yet"},
		{func() { s.Objects = 9 }, good, "no spare copy"},
		{func() { s.Survives = &placerv1.Survives{Nodes: 2, Zones: 1} }, good, "any 2 nodes"},
		{func() { s.Nodes[0].Zone = "east" }, good, "any one zone"},
		{func() { s.Warnings = []string{"paused"} }, warning, "1 thing needs attention"},
		{func() { s.Short = 2000 }, warning, "2,000 objects are short"},
		{func() { s.Nodes[1].Alive = false }, warning, "Node b is not answering"},
		{func() { s.Nodes[0].Alive = false }, warning, "2 of 2 nodes"},
		{func() { s.Unreadable = 1 }, bad, "1 object has no copy"},
	} {
		step.change()
		if h := healthOf(s); h.Tone != step.tone || !strings.Contains(h.Sentence, step.says) {
			t.Errorf("got %s %q, want %s with %q", h.Tone, h.Sentence, step.tone, step.says)
		}
	}
}
