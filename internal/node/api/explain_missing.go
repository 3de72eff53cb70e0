package api

import (
	"context"
	"errors"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/placer/placer/cluster"
	"github.com/placer/placer/internal/directory"
	"github.com/placer/placer/internal/directory/record"
	"github.com/placer/placer/internal/files"
	"github.com/placer/placer/placement"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

// These bound the work for a missing key, however much the cluster holds.
const (
	namespacesSearched = 256
	searchesAtOnce     = 32
	chunksLocated      = 100_000
)

// lookElsewhere adds what the caller may have meant by a key that its namespace lacks: a file, or another namespace.
func (s Placer) lookElsewhere(ctx context.Context, view *cluster.View, total *record.Tally,
	asked placement.Namespace, name string, out *placerv1.ExplainResponse,
) (err error) {
	namespaces, all := s.Guard.Readable(ctx)
	if all {
		if namespaces, err = s.Home.Namespaces(ctx, namespacesSearched); err != nil {
			return err
		}
	}
	first := []placement.Namespace{asked}
	if asked != files.DefaultNamespace && (all || slices.Contains(namespaces, files.DefaultNamespace)) {
		first = append(first, files.DefaultNamespace)
	}
	namespaces = slices.DeleteFunc(namespaces, func(n placement.Namespace) bool { return slices.Contains(first, n) })
	namespaces = append(first, namespaces[:min(len(namespaces), namespacesSearched)]...)

	results, errs := s.search(ctx, namespaces, name)
	for i, found := range results {
		namespace := namespaces[i]
		// "file put" without a namespace means "files", so a question without one may too.
		meant := namespace == asked || asked == placement.DefaultNamespace && namespace == files.DefaultNamespace
		switch {
		case errs[i] != nil && meant:
			return errs[i]
		case found == nil: // a hint is not worth the whole answer, so other errors pass
		case found.GetFile() && meant && out.File == nil:
			if out.File, err = s.layOut(ctx, view, total, namespace, name); err != nil {
				return err
			}
		case namespace != asked:
			out.Elsewhere = append(out.Elsewhere, found)
		}
	}
	return nil
}

// search asks each namespace for a key or a file of that name. Its result is nil for one that has neither.
func (s Placer) search(ctx context.Context, namespaces []placement.Namespace, name string) ([]*placerv1.Elsewhere, []error) {
	found, errs := make([]*placerv1.Elsewhere, len(namespaces)), make([]error, len(namespaces))
	var group errgroup.Group
	group.SetLimit(searchesAtOnce)
	for i, namespace := range namespaces {
		group.Go(func() error {
			found[i], errs[i] = s.searchIn(ctx, namespace, name)
			return nil
		})
	}
	_ = group.Wait() // errors travel in errs
	return found, errs
}

func (s Placer) searchIn(ctx context.Context, namespace placement.Namespace, name string) (*placerv1.Elsewhere, error) {
	request, err := newRequest(directory.Locate, string(namespace), append([]string{name}, files.ManifestKeys(name)...), bareKey)
	if err != nil {
		return nil, err
	}
	results, _, err := s.Router.Apply(ctx, request)
	if err != nil {
		return nil, err
	}
	isKey := results[0].Status != directory.Missing
	isFile := slices.ContainsFunc(results[1:], func(r directory.Result) bool { return r.Checksum != nil && r.Status != directory.Pending })
	if !isKey && !isFile {
		return nil, nil
	}
	return &placerv1.Elsewhere{Namespace: string(namespace), File: !isKey}, nil
}

// layOut returns nil if the file has just been removed.
func (s Placer) layOut(ctx context.Context, view *cluster.View, total *record.Tally, namespace placement.Namespace, name string) (*placerv1.FileLayout, error) {
	nodes, _ := s.DescribeNodes(view, total)
	var away []string
	for _, n := range nodes {
		if !n.GetAlive() {
			away = append(away, n.GetName())
		}
	}
	layout, err := files.New(s.Self, string(namespace)).Layout(ctx, name, chunksLocated, away)
	if errors.Is(err, files.ErrNotFound) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	out := &placerv1.FileLayout{Namespace: string(namespace), Size: layout.Size, Chunks: layout.Chunks, Located: layout.Located, Problem: layout.Problem}
	for _, n := range nodes {
		if share, holds := layout.Shares[n.GetName()]; holds {
			out.Shares = append(out.Shares, &placerv1.FileShare{Node: n, Chunks: share.Chunks, Bytes: share.Bytes})
		}
	}
	return out, nil
}
