package objects

import (
	"context"
	"time"

	"github.com/placer/placer/internal/directory"
	"github.com/placer/placer/placement"
)

// releaseTimeout bounds the work for a put that has failed. What is left then expires after pending-ttl.
const releaseTimeout = 3 * time.Second

// lingering returns a context that ends a little after ctx. A reserve that ended with
// its caller might still be applied, and nobody would know what to release.
func lingering(ctx context.Context) (context.Context, context.CancelFunc) {
	deadline, bounded := ctx.Deadline()
	if !bounded {
		deadline = time.Now().Add(callTimeout)
	}
	longer, cancel := context.WithDeadline(context.WithoutCancel(ctx), deadline.Add(releaseTimeout))
	stop := context.AfterFunc(ctx, func() { time.AfterFunc(releaseTimeout, cancel) })
	return longer, func() {
		stop()
		cancel()
	}
}

// release ends the reservations that failed puts have made, so that their room is free
// again. Another put of the same bytes may have joined one, and then starts again.
func (s *Service) release(ctx context.Context, namespace placement.Namespace, puts []*put) {
	request := &directory.Request{Verb: directory.Release, Namespace: namespace, Managed: !puts[0].attached, Attached: puts[0].attached}
	for _, p := range puts {
		if p.reservation != 0 && p.result.Status != directory.Committed && p.result.Status != directory.Exists {
			request.Items = append(request.Items, directory.Item{Key: p.item.Key, Generation: p.reservation})
		}
	}
	if len(request.Items) == 0 {
		return
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), releaseTimeout)
	defer cancel()
	if _, _, err := s.apply(ctx, request); err != nil {
		s.Log.Debug("failed puts keep their reservations until pending-ttl", "error", err)
	}
}
