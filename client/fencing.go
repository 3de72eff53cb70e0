package client

import (
	"context"
	"sync/atomic"

	"github.com/placer/placer/internal/rpc/fencing"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

// fencingToken is what the client's writes carry: the cluster's token as far as
// the client knows, or a higher one that it wants. Package fencing says why.
type fencingToken struct{ atomic.Uint64 }

func (t *fencingToken) raise(least uint64) {
	for own := t.Load(); own < least && !t.CompareAndSwap(own, least); {
		own = t.Load()
	}
}

// noteUnanswered remembers if err is from an attempt that may still take effect.
func (c *call) noteUnanswered(err error) {
	if token, found := fencing.Unanswered(err); found {
		c.voidWith = max(c.voidWith, token+1)
	}
}

// voidUnanswered returns once none of the call's unanswered attempts can take effect.
// It raises the cluster's token with a reserve of no keys, in a namespace that the caller may write to.
func (c *call) voidUnanswered(ctx context.Context) error {
	if c.voidWith == 0 {
		return nil
	}
	c.conn.token.raise(c.voidWith)
	return c.conn.newUnaryCall(ctx, c.namespace).run(ctx, func(ctx context.Context, n *node) (repeatable bool, err error) {
		// It writes nothing, so it goes around node.Invoke: its own attempts need no voiding.
		ctx = fencing.WithToken(ctx, c.conn.token.Load())
		_, err = placerv1.NewPlacerServiceClient(n.ClientConn).Reserve(ctx, &placerv1.ReserveRequest{Namespace: c.namespace})
		return true, err
	})
}
