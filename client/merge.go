package client

import (
	"cmp"
	"context"

	"google.golang.org/grpc"
	"google.golang.org/grpc/metadata"

	"github.com/placer/placer/internal/rpc/coalesce"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

// WithoutMerging gives each method call a gRPC call of its own. Use it if your
// interceptors or credentials read values from the caller's context, since a
// merged call has none.
func WithoutMerging() Option { return func(o *options) { o.apart = true } }

// route is what calls must have in common, besides their method, to be merged.
type route struct {
	node      node
	namespace string
}

// mergers has the methods that are safe to repeat, as a merged call that fails is.
type mergers struct {
	reserve, place coalesce.Lanes[route, Object, columns]
	commit         coalesce.Lanes[route, Reservation, []*placerv1.KeyStatus]
	locate         coalesce.Lanes[route, string, columns]
	put            coalesce.Lanes[route, Blob, []*placerv1.PutResult]
	get            coalesce.Lanes[route, string, []*placerv1.GetResult]
}

// mayMerge reports whether a call may travel with others.
func (c *Client) mayMerge(ctx context.Context) bool {
	_, ownHeaders := metadata.FromOutgoingContext(ctx)
	return !c.apart && !ownHeaders
}

// merged makes a call that may travel with others. Only an attempt is shared, so
// time-outs and failover stay each caller's own. If the reply's Failed is set, an
// earlier merged call may still be reading the items.
func merged[In, Out any](ctx context.Context, c *Client, lanes *coalesce.Lanes[route, In, Out], namespace string, items []In,
	call func(context.Context, grpc.ClientConnInterface, []In) (Out, error),
) (reply coalesce.Reply[Out], err error) {
	var earlier doubt
	var failed error
	shared := c.mayMerge(ctx)
	err = c.conn.unary(ctx, func(ctx context.Context, n node) (repeatable bool, err error) {
		send := func(ctx context.Context, items []In) (Out, error) { return call(ctx, fenced{c.conn, n.conn}, items) }
		if shared {
			reply, err = lanes.Do(ctx, route{n, namespace}, items, send)
		} else {
			reply.Answer, err = send(ctx, items)
		}
		earlier.note(err, reply.Failed)
		failed = cmp.Or(reply.Failed, failed)
		return true, err
	})
	reply.Failed = failed
	return reply, earlier.settle(ctx, c.conn, namespace, err)
}
