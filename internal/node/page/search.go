package page

import (
	"net/http"
	"strings"

	"github.com/placer/placer/internal/rpc"
	"github.com/placer/placer/placement"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

// search is the key form, and its answer if it has one.
type search struct {
	Namespace, Key string
	Err            error
	Answer         *placerv1.ExplainResponse
	State          string
	Branches       []branch
}

// branch is a node that the drawing joins to the key.
type branch struct {
	node
	// Rank counts the candidates from 1. It is 0 for a holder that is not one.
	Rank   int
	Chosen bool
	Reason string
}

func (p *page) serveKey(w http.ResponseWriter, r *http.Request) {
	d, s := p.document(r.Context()), search{Namespace: namespaceOf(r), Key: r.URL.Query().Get("key")}
	if _, err := placement.ParseKey(s.Key); err != nil {
		s.Err = rpc.Invalid("%v", err)
	} else if s.Err = d.Overview.err; s.Err == nil {
		s.Answer, s.Err = ask(r.Context(), p, answerTimeout, p.Placer.Explain, &placerv1.ExplainRequest{Namespace: s.Namespace, Key: s.Key})
	}
	s.State = strings.ToLower(strings.TrimPrefix(s.Answer.GetRecord().GetState().String(), "STATE_"))
	for i, v := range s.Answer.GetVerdicts() {
		b := branch{node: newNode(v.GetNode()), Chosen: v.GetChosen(), Reason: v.GetReason()}
		if v.GetCandidate() {
			b.Rank = i + 1
		}
		s.Branches = append(s.Branches, b)
	}
	d.Search = s
	render(w, "page", d, s.Err)
}
