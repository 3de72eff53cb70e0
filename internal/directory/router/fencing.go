package router

import (
	"context"
	"sync/atomic"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/placer/placer/cluster"
	"github.com/placer/placer/internal/directory"
	"github.com/placer/placer/internal/rpc"
	"github.com/placer/placer/internal/rpc/fencing"
)

// maxTokenRaise keeps a caller from using the fencing tokens up.
const maxTokenRaise = 1 << 20

// applyFenced sends a request with a fencing token, if it needs one.
func (r *Router) applyFenced(ctx context.Context, request *directory.Request) ([]directory.Result, *cluster.View, error) {
	var unanswered atomic.Bool
	if !request.Verb.MayCreate() || request.DryRun {
		return r.applyOnce(ctx, request, &unanswered)
	}
	callers, err := r.CallersFencingToken(ctx)
	if err != nil {
		return nil, nil, err
	}
	sending := *request
	sending.FencingToken = callers
	if callers == nil {
		sending.FencingToken = new(r.registry.View().FencingToken)
	}
	results, view, err := r.applyOnce(ctx, &sending, &unanswered)
	if unanswered.Load() {
		// Also after an error, which a caller may take to mean that this node is done.
		if raiseErr := r.registry.RaiseFencingToken(ctx, *sending.FencingToken+1); raiseErr != nil && (err == nil || ctx.Err() == nil) {
			// With any other code, the caller would take it that nothing is left under way.
			err = status.Errorf(codes.Unavailable, "a home has not answered, and may still act on the call: %v", raiseErr)
		}
	}
	if err != nil {
		return nil, nil, err
	}

	indexes, rest := itemsWith(directory.StaleToken, request, results)
	if len(indexes) == 0 {
		return results, view, nil
	}
	// Send the refused keys again. If the token was this node's, that takes the new one. If it
	// was the caller's, it fails as stale, and the caller sends them again if it is still waiting.
	again, view, err := r.applyFenced(ctx, rest)
	if err != nil {
		return nil, nil, err
	}
	for i, index := range indexes {
		results[index] = again[i]
	}
	return results, view, nil
}

// CallersFencingToken returns the fencing token of the call being served, or nil if it has
// none. It raises the cluster's to that, and refuses one that is lower.
func (r *Router) CallersFencingToken(ctx context.Context) (*uint64, error) {
	given, err := fencing.Token(ctx)
	if given == nil {
		return nil, err
	}
	current := r.registry.View().FencingToken
	if *given < current {
		return nil, fencing.Stale(current)
	}
	if *given-current > maxTokenRaise {
		view, err := r.registry.Refresh(ctx)
		if err != nil {
			return nil, rpc.NotApplied(err)
		}
		if *given > view.FencingToken && *given-view.FencingToken > maxTokenRaise {
			return nil, rpc.Invalid("the fencing token %d is too far above the cluster's, which is %d", *given, view.FencingToken)
		}
	}
	if err := r.registry.RaiseFencingToken(ctx, *given); err != nil {
		return nil, rpc.NotApplied(err)
	}
	return given, nil
}

// UpdateMap is [cluster.Registry.Update] for a caller's change, which its fencing token may have voided.
// Raising the token stores the map again, so a change that has passed the check earlier is checked anew.
func (r *Router) UpdateMap(ctx context.Context, change func(*cluster.Map) error) (*cluster.View, error) {
	return r.registry.Update(ctx, func(m *cluster.Map) error {
		if _, err := r.CallersFencingToken(ctx); err != nil {
			return err
		}
		return change(m)
	})
}
