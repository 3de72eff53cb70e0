package files

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/each"
	"github.com/placer/placer/internal/units"
)

// Layout is where a file's chunks are. A chunk counts as often as it occurs in the file.
type Layout struct {
	// Size and Chunks are 0 if the manifest cannot be read.
	Size, Chunks uint64
	// Located is how many of the chunks were looked up.
	Located uint64
	// Shares has what each node holds of those, by its name.
	Shares map[string]Share
	// Problem says why the file cannot be read now, or is empty.
	Problem string
}

// Share is some chunks of a file.
type Share struct{ Chunks, Bytes uint64 }

// ManifestKeys returns the keys of which at least one is stored if there is a file of that name.
func ManifestKeys(name string) []string {
	if CheckName(name) != nil {
		return nil
	}
	return slotKeys(name)
}

// Layout looks up a file's first chunks, at most limit of them. It reads only the
// manifest and the index, and does not wait for the nodes that are away.
func (s *Store) Layout(ctx context.Context, name string, limit int, away []string) (*Layout, error) {
	s = new(*s)
	s.away = away
	manifests, err := s.client.Locate(ctx, s.namespace, ManifestKeys(name))
	if err != nil {
		return nil, err
	}
	manifests = slices.DeleteFunc(manifests, func(r client.Record) bool { return !written(r) || r.Checksum == client.Checksum{} })
	if len(manifests) == 0 {
		return nil, fmt.Errorf("%w: %q", ErrNotFound, name)
	}
	layout, slots := &Layout{Shares: map[string]Share{}}, gaps{store: s}
	for _, r := range manifests {
		if !slots.readable(r) {
			layout.Problem = slots.describe(func(int) string { return "its manifest" })
			return layout, nil
		}
	}
	f, err := s.Stat(ctx, name)
	if err == nil {
		layout.Size, layout.Chunks = f.Size, f.Chunks
		err = s.layOut(ctx, f, limit, layout)
	}
	switch {
	case err == nil:
	case errors.Is(err, ErrNotFound) || ctx.Err() != nil:
		return nil, err
	default:
		layout.Problem = err.Error()
	}
	return layout, nil
}

// layOut goes down the tree a level at a time, so that it needs few calls, and passes over the pages that cannot be read.
func (s *Store) layOut(ctx context.Context, f *File, limit int, layout *Layout) error {
	pages, chunks := gaps{store: s}, gaps{store: s}
	level := f.root
	for range f.depth {
		records, err := s.client.Locate(ctx, s.namespace, each.Map(level, ref.key))
		if err != nil {
			return err
		}
		var readable []ref
		for i, r := range records {
			if pages.readable(r) {
				readable = append(readable, level[i])
			}
		}
		if level, err = s.children(ctx, readable, limit); err != nil {
			return err
		}
	}
	records, err := s.client.Locate(ctx, s.namespace, each.Map(level, ref.key))
	if err != nil {
		return err
	}
	layout.Located = uint64(len(records))
	for _, r := range records {
		if !chunks.readable(r) && !written(r) {
			continue
		}
		for _, node := range r.Nodes {
			share := layout.Shares[node]
			layout.Shares[node] = Share{share.Chunks + 1, share.Bytes + r.Size}
		}
	}
	layout.Problem = cmp.Or(
		chunks.describe(func(n int) string { return units.Count(n, "chunk", "") }),
		pages.describe(func(n int) string { return units.Count(n, "page", "") + " of its index" }))
	return nil
}

// children returns the first references in some pages.
func (s *Store) children(ctx context.Context, pages []ref, limit int) (refs []ref, err error) {
	const pagesPerCall = fetchBytes / (maxPageRefs * refBytes)
	for some := range slices.Chunk(pages, pagesPerCall) {
		fetched, err := s.fetch(ctx, some)
		if err != nil {
			return nil, err
		}
		for _, data := range fetched {
			more, err := decodePage(data)
			if err != nil {
				return nil, err
			}
			if refs = append(refs, more...); len(refs) >= limit {
				return refs[:limit], nil
			}
		}
	}
	return refs, nil
}

// gaps counts the parts of a file that cannot be read now.
type gaps struct {
	store *Store
	// gone have no copy, and away have theirs only on the silent nodes.
	gone, away int
	silent     []string
}

// readable counts r if it is not.
func (g *gaps) readable(r client.Record) bool {
	switch {
	case r.State != client.StateStored:
		g.gone++
	case !g.store.isAway(r):
		return true
	default:
		g.away++
		for _, node := range r.Nodes {
			if !slices.Contains(g.silent, node) {
				g.silent = append(g.silent, node)
			}
		}
	}
	return false
}

// describe returns "" if there are no gaps. parts names a number of them.
func (g *gaps) describe(parts func(n int) string) string {
	var clauses []string
	if g.gone > 0 {
		clauses = append(clauses, "no copy is left of "+parts(g.gone))
	}
	if g.away > 0 {
		nodes := strings.Join(slices.Sorted(slices.Values(g.silent)), ", ")
		clauses = append(clauses, fmt.Sprintf("no live node has %s; bring back %s", parts(g.away), nodes))
	}
	return strings.Join(clauses, ", and ")
}
