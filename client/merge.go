package client

import (
	"context"

	"google.golang.org/grpc"
	"google.golang.org/grpc/metadata"

	"github.com/placer/placer/internal/rpc/coalesce"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

// WithoutMerging gives each method call a gRPC call of its own. Use it if your
// interceptors or credentials read values from the caller's context, since a
// merged call has none.
func WithoutMerging() Option { return func(o *options) { o.noMerging = true } }

// route is what calls must have in common, besides their method, to be merged.
type route struct {
	node      *node
	namespace string
}

// mergers has the methods whose calls are merged. All are safe to repeat, since
// the callers of a merged call that fails each try again alone.
type mergers struct {
	reserve, place coalesce.Lanes[route, Object, columns]
	commit         coalesce.Lanes[route, Reservation, []*placerv1.KeyStatus]
	locate         coalesce.Lanes[route, string, columns]
	put            coalesce.Lanes[route, Blob, []*placerv1.PutResult]
}

// merged makes a call that may travel with others. Only an attempt is shared, so
// time-outs and failover stay each caller's own. With nil lanes it travels alone.
func merged[In, Out any](ctx context.Context, c *Client, lanes *coalesce.Lanes[route, In, Out], namespace string, items []In,
	invoke func(context.Context, grpc.ClientConnInterface, []In) (Out, error),
) (reply coalesce.Reply[Out], err error) {
	_, hasOwnHeaders := metadata.FromOutgoingContext(ctx)
	call := c.conn.newUnaryCall(ctx, namespace)
	err = call.run(ctx, func(ctx context.Context, n *node) (repeatable bool, err error) {
		send := func(ctx context.Context, items []In) (Out, error) { return invoke(ctx, n, items) }
		if lanes == nil || c.noMerging || hasOwnHeaders {
			reply.Answer, err = send(ctx, items)
			return true, err
		}
		reply, err = lanes.Do(ctx, route{n, namespace}, items, send)
		call.noteUnanswered(reply.Failed)
		return true, err
	})
	return reply, err
}
