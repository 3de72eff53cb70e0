package page

import (
	"cmp"
	"net/http"
	"slices"
	"strings"

	"github.com/placer/placer/internal/auth"
	"github.com/placer/placer/internal/auth/secrets"
	"github.com/placer/placer/internal/rpc"
	"github.com/placer/placer/internal/units"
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
	Shares         []share
}

// branch is a node that the drawing joins to the key.
type branch struct {
	node
	// Rank counts the candidates from 1. It is 0 for a node that is not one.
	Rank         int
	Chosen, Held bool
	Trust        string
	Reason       string
}

// CopyTone is the class of a chosen node whose copy cannot be counted on.
func (b branch) CopyTone() tone {
	switch {
	case b.Tone == bad:
		return bad
	case b.Trust == "doubted":
		return warning
	default:
		return ""
	}
}

// InDoubt reports whether every copy on a live node may be gone.
func (s search) InDoubt() bool {
	return !slices.ContainsFunc(s.Branches, func(b branch) bool { return b.Chosen && b.CopyTone() == "" })
}

// share is a node's part of a file.
type share struct {
	node
	Chunks, Bytes uint64
	// Fraction is of the chunks that were looked up.
	Fraction float64
}

func (p *page) serveKey(w http.ResponseWriter, r *http.Request) {
	d, s := p.document(r.Context()), search{Namespace: namespaceOf(r), Key: r.URL.Query().Get("key")}
	_, invalid := placement.ParseKey(s.Key)
	if invalid != nil {
		invalid = rpc.Invalid("%v", invalid)
	}
	s.Err = cmp.Or(p.Guard.Check(r.Context(), auth.Need{Role: secrets.Read, Namespace: placement.Namespace(s.Namespace)}), invalid, d.Overview.err)
	if s.Err == nil {
		s.Answer, s.Err = ask(r.Context(), p, searchTimeout, p.Placer.Explain, &placerv1.ExplainRequest{Namespace: s.Namespace, Key: s.Key})
	}
	s.State = strings.ToLower(strings.TrimPrefix(s.Answer.GetRecord().GetState().String(), "STATE_"))
	for i, v := range s.Answer.GetVerdicts() {
		b := branch{node: newNode(v.GetNode()), Chosen: v.GetChosen(), Held: v.GetHeld(), Trust: v.GetTrust(), Reason: v.GetReason()}
		if v.GetCandidate() {
			b.Rank = i + 1
		}
		s.Branches = append(s.Branches, b)
	}
	file := s.Answer.GetFile()
	for _, f := range file.GetShares() {
		s.Shares = append(s.Shares, share{newNode(f.GetNode()), f.GetChunks(), f.GetBytes(), float64(f.GetChunks()) / float64(file.GetLocated())})
	}
	slices.SortFunc(s.Shares, func(a, b share) int { return units.CompareNames(a.Name, b.Name) })
	d.Search = s
	render(w, "page", d, s.Err)
}
