package router

import (
	"context"

	"github.com/placer/placer/internal/directory"
	"github.com/placer/placer/internal/rpc/coalesce"
	"github.com/placer/placer/placement"
)

// merger lets small requests from different callers share the call to their home.
type merger struct {
	lanes coalesce.Lanes[lane, directory.Item, answer]
}

type lane struct {
	home         placement.NodeID
	verb         directory.Verb
	namespace    placement.Namespace
	managed      bool
	attached     bool
	fencingToken uint64
}

type answer struct {
	results    []directory.Result
	mapVersion uint64
}

// mergeable is true of a small request that is safe to repeat, and has no options beyond those in a lane.
func mergeable(r *directory.Request) bool {
	plain := r.Verb == directory.Locate || r.Verb == directory.Reserve || r.Verb == directory.Commit || r.Verb == directory.Place
	return plain && len(r.Items) <= coalesce.SmallCall
}

// forward sends the keys to a home, together with other callers' keys. If that
// call fails, it sends them again alone, and returns the first error as earlier.
func (m *merger) forward(ctx context.Context, t Target, request *directory.Request, indexes []int32, results []directory.Result) (mapVersion uint64, earlier, err error) {
	l, own := lane{home: t.Node, verb: request.Verb, namespace: request.Namespace, managed: request.Managed, attached: request.Attached}, make([]directory.Item, len(indexes))
	if request.FencingToken != nil {
		l.fencingToken = *request.FencingToken
	}
	for i, index := range indexes {
		own[i] = request.Items[index]
	}
	reply, err := m.lanes.Do(ctx, l, own, func(ctx context.Context, items []directory.Item) (a answer, err error) {
		merged := *request
		merged.Items, a.results = items, make([]directory.Result, len(items))
		a.mapVersion, err = forward(ctx, t, &merged, directory.Indexes(len(items)), a.results)
		return a, err
	})
	for i := 0; err == nil && i < len(indexes); i++ {
		results[indexes[i]] = reply.Answer.results[reply.First+i]
	}
	return reply.Answer.mapVersion, reply.Failed, err
}
