package page

import (
	"context"
	"net/http"

	"github.com/placer/placer/internal/directory/namespaces"
	"github.com/placer/placer/internal/each"
)

// namespacesShown is how many of the largest namespaces get a row, and how many of those nearest their quota.
const namespacesShown = 10

// namespaceTable has only what the reader's token may see.
type namespaceTable struct {
	namespaces.Summary
	Err error
}

func (t namespaceTable) Rows() []namespaceRow { return each.Map(t.Shown, newNamespaceRow) }

type namespaceRow struct {
	namespaces.Info
	// Trouble is a word or two, or empty. Tone is its class.
	Trouble string
	Tone    tone
}

func newNamespaceRow(n namespaces.Info) namespaceRow {
	switch {
	case n.Removing():
		return namespaceRow{n, "being removed", muted}
	case n.Full():
		return namespaceRow{n, "at its quota", bad}
	case n.QuotaUsed() >= nearlyFull:
		return namespaceRow{n, "near its quota", warning}
	}
	return namespaceRow{Info: n}
}

func (p *page) namespaceTable(ctx context.Context) namespaceTable {
	list := func(ctx context.Context, _ struct{}) ([]namespaces.Info, error) { return p.ListNamespaces(ctx) }
	all, err := ask(ctx, p, answerTimeout, list, struct{}{})
	return namespaceTable{namespaces.Summarize(all, namespacesShown), err}
}

func (p *page) serveNamespaces(w http.ResponseWriter, r *http.Request) {
	table := p.namespaceTable(r.Context())
	render(w, "namespaces", table, table.Err)
}
