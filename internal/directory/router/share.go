package router

import (
	"context"
	"time"

	"github.com/placer/placer/cluster"
	"github.com/placer/placer/internal/directory"
	"github.com/placer/placer/internal/wait"
)

const (
	sharePoll = 100 * time.Millisecond
	// longestShareWait is for a call that has no deadline.
	longestShareWait = 30 * time.Second
)

// Apply runs a request on its keys' homes. The view has every node in the
// results. After an error, any of the keys may have been applied, or may still
// be. After an answer, no sending of the request has any further effect.
//
// A key that must wait, as when its home has used its share of some node's room, is sent
// again. It is Unavailable if that takes over half of the call's time.
func (r *Router) Apply(ctx context.Context, request *directory.Request) ([]directory.Result, *cluster.View, error) {
	results, view, err := r.applyFenced(ctx, request)
	if err != nil || !request.Verb.MayCreate() {
		return results, view, err
	}
	patience := longestShareWait
	if deadline, bounded := ctx.Deadline(); bounded {
		patience = min(patience, time.Until(deadline)/2)
	}
	for began := time.Now(); ; {
		indexes, rest := itemsWith(directory.TryAgain, request, results)
		if len(indexes) == 0 {
			return results, view, nil
		}
		if time.Since(began) > patience || !wait.Sleep(ctx, sharePoll) {
			for _, i := range indexes {
				results[i].Status = directory.Unavailable
			}
			return results, view, nil
		}
		var again []directory.Result
		if again, view, err = r.applyFenced(ctx, rest); err != nil {
			return nil, nil, err
		}
		for n, i := range indexes {
			results[i] = again[n]
		}
	}
}

// itemsWith returns the part of a request that was answered with a status, and the indexes of its items.
func itemsWith(status directory.Status, request *directory.Request, results []directory.Result) (indexes []int, _ *directory.Request) {
	rest := *request
	rest.Items = nil
	for i := range results {
		if results[i].Status == status {
			indexes, rest.Items = append(indexes, i), append(rest.Items, request.Items[i])
		}
	}
	return indexes, &rest
}
