package client

import (
	"context"

	"google.golang.org/grpc/metadata"

	"github.com/placer/placer/internal/coalesce"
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
	reserve, place coalesce.Lanes[route, *placerv1.Object, *placerv1.Placement]
	commit         coalesce.Lanes[route, *placerv1.Reservation, *placerv1.KeyStatus]
	locate         coalesce.Lanes[route, string, *placerv1.Record]
}

// merged makes a call that may travel with others. Only an attempt is shared, so
// time-outs and failover stay each caller's own.
func merged[In, Out any](ctx context.Context, c *Client, lanes *coalesce.Lanes[route, In, Out], namespace string, items []In,
	call func(context.Context, placerv1.PlacerServiceClient, []In) ([]Out, error),
) (answers []Out, err error) {
	_, ownHeaders := metadata.FromOutgoingContext(ctx)
	err = c.conn.unary(ctx, func(ctx context.Context, n node) (repeatable bool, err error) {
		send := func(ctx context.Context, items []In) ([]Out, error) {
			return call(ctx, placerv1.NewPlacerServiceClient(n.conn), items)
		}
		if c.apart || ownHeaders {
			answers, err = send(ctx, items)
		} else {
			answers, err = lanes.Do(ctx, route{n, namespace}, items, send)
		}
		return true, err
	})
	return answers, err
}
