package directory

import (
	"context"
	"iter"
	"slices"
	"strings"

	"github.com/placer/placer/cluster"
	"github.com/placer/placer/internal/directory/record"
	"github.com/placer/placer/placement"
)

// A listing merges a page from every partition, so pages are small.
const pageBytes = 16 << 10

// Filter says which records a scan wants. Zero fields do not narrow it.
type Filter struct {
	Namespace placement.Namespace
	Prefix    string
	Status    Status
	Node      placement.NodeID
	// WithTasks adds records that have a task on Node, or on any node.
	WithTasks bool
	// AfterNamespace and AfterKey resume an earlier scan.
	AfterNamespace placement.Namespace
	AfterKey       placement.Key
}

// Page is a run of encoded, resolved records of one namespace.
type Page struct {
	Namespace  placement.Namespace
	Records    []byte
	MapVersion uint64
}

// Scan returns the records of a partition that match, as they were at some
// moment during the call, in order of namespace and key.
func (h *Home) Scan(ctx context.Context, p placement.Partition, f Filter) (iter.Seq[Page], error) {
	snapshot, err := h.Snapshot(ctx, p, f.Namespace)
	if err != nil {
		return nil, err
	}
	return func(yield func(Page) bool) {
		var r record.Record
		for _, table := range snapshot.Tables {
			page := Page{Namespace: table.Namespace, MapVersion: snapshot.View.Version}
			matches := f.sortedMatches(table, snapshot.View)
			for n, m := range matches {
				table.At(m.index).MustDecode(&r)
				resolve(table.Namespace, &r, snapshot.View)
				page.Records = record.Append(page.Records, &r)
				if len(page.Records) < pageBytes && n < len(matches)-1 {
					continue
				}
				if !yield(page) {
					return
				}
				page.Records = nil
			}
		}
	}, nil
}

type match struct {
	key   placement.Key
	index int
}

func (f Filter) sortedMatches(table NamespaceTable, view *cluster.View) (matches []match) {
	order := strings.Compare(string(table.Namespace), string(f.AfterNamespace))
	if order < 0 {
		return nil
	}
	var r record.Record
	for i := range table.Len() {
		table.At(i).MustDecode(&r)
		resolve(table.Namespace, &r, view)
		if f.matches(&r) && (order > 0 || r.Key.Compare(f.AfterKey) > 0) {
			matches = append(matches, match{r.Key, i})
		}
	}
	slices.SortFunc(matches, func(a, b match) int { return a.key.Compare(b.key) })
	return matches
}

func (f Filter) matches(r *record.Record) bool {
	held := r.Live() && (f.Node == 0 || r.Holds(f.Node))
	tasked := f.WithTasks && len(r.Tasks) > 0 && (f.Node == 0 || r.TaskOn(f.Node) != nil)
	return (held || tasked) && (f.Status == 0 || f.Status == StatusOf(r)) && r.Key.HasPrefix(f.Prefix)
}
