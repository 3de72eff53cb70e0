package peer

import (
	"context"

	"github.com/placer/placer/internal/coalesce"
	"github.com/placer/placer/internal/directory"
	"github.com/placer/placer/placement"
)

// merger lets small requests from different callers share the call to their home.
type merger struct {
	lanes coalesce.Lanes[lane, directory.Item, answer]
}

type lane struct {
	home      placement.NodeID
	verb      directory.Verb
	namespace placement.Namespace
}

type answer struct {
	directory.Result
	mapVersion uint64
}

// mergeable is true of a small request that is safe to repeat, and that its lane and items describe in full.
func mergeable(r *directory.Request) bool {
	plain := r.Verb == directory.Locate || r.Verb == directory.Reserve || r.Verb == directory.Commit || r.Verb == directory.Place
	return plain && !r.Managed && len(r.Items) <= coalesce.SmallCall
}

// forward is like the function of that name.
func (m *merger) forward(ctx context.Context, t Target, request *directory.Request, places []int32, results []directory.Result) (mapVersion uint64, err error) {
	l, own := lane{t.Node, request.Verb, request.Namespace}, make([]directory.Item, len(places))
	for i, place := range places {
		own[i] = request.Items[place]
	}
	answers, err := m.lanes.Do(ctx, l, own, func(ctx context.Context, items []directory.Item) ([]answer, error) {
		all, results := make([]int32, len(items)), make([]directory.Result, len(items))
		for i := range all {
			all[i] = int32(i)
		}
		version, err := forward(ctx, t, &directory.Request{Verb: l.verb, Namespace: l.namespace, Items: items}, all, results)
		if err != nil {
			return nil, err
		}
		answers := make([]answer, len(items))
		for i := range answers {
			answers[i] = answer{results[i], version}
		}
		return answers, nil
	})
	for i, a := range answers {
		results[places[i]], mapVersion = a.Result, a.mapVersion
	}
	return mapVersion, err
}
