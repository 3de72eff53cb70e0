package client

import (
	"context"
	"slices"

	"google.golang.org/grpc"
	"google.golang.org/grpc/peer"

	"github.com/placer/placer/internal/rpc/fencing"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

// beginsLives is true of the unary methods that could bring a deleted key back, if a node acted on one late.
func beginsLives(method string) bool {
	switch method {
	case placerv1.PlacerService_Reserve_FullMethodName, placerv1.PlacerService_Place_FullMethodName,
		placerv1.PlacerService_Import_FullMethodName, placerv1.ObjectService_PutObjects_FullMethodName:
		return true
	default:
		return false
	}
}

// fenced is the connection to one node. Those of its calls that begin lives carry the client's fencing token.
type fenced struct {
	client *failover
	*grpc.ClientConn
}

func (b fenced) Invoke(ctx context.Context, method string, request, response any, opts ...grpc.CallOption) error {
	if !beginsLives(method) {
		return b.ClientConn.Invoke(ctx, method, request, response, opts...)
	}
	for {
		var reached peer.Peer // stays empty unless the call was sent
		used := b.client.fencingToken.Load()
		err := b.ClientConn.Invoke(fencing.WithToken(ctx, used), method, request, response, append(slices.Clip(opts), grpc.Peer(&reached))...)
		if err == nil || !b.client.staleToken(used, err) {
			return fencing.Mark(err, used, reached.Addr != nil)
		}
	}
}

// staleToken reports whether a call was refused for the fencing token that it used. The next has the cluster's.
func (f *failover) staleToken(used uint64, err error) bool {
	current, refused := fencing.Current(err)
	f.raiseFencingToken(current)
	return refused && current > used
}

func (f *failover) raiseFencingToken(least uint64) {
	for own := f.fencingToken.Load(); own < least && !f.fencingToken.CompareAndSwap(own, least); {
		own = f.fencingToken.Load()
	}
}

// voidSendings returns once no sending with a fencing token up to used can take effect.
// It asks with a call of no keys, in a namespace that the caller may write to.
func (f *failover) voidSendings(ctx context.Context, namespace string, used uint64) error {
	f.raiseFencingToken(used + 1)
	return f.unary(ctx, func(ctx context.Context, n node) (repeatable bool, err error) {
		_, err = placerv1.NewPlacerServiceClient(fenced{f, n.conn}).Reserve(ctx, &placerv1.ReserveRequest{Namespace: namespace})
		return true, err
	})
}

// doubt follows one write's attempts, and remembers if any was left unanswered.
type doubt struct {
	open bool
	// fencing token is the highest that such an attempt carried.
	fencingToken uint64
}

func (d *doubt) note(errs ...error) {
	if used, found := fencing.Unanswered(errs...); found {
		d.open, d.fencingToken = true, max(d.fencingToken, used)
	}
}

// settle takes the write's outcome. A success stands only once the earlier attempts are void.
func (d *doubt) settle(ctx context.Context, f *failover, namespace string, err error) error {
	if err != nil || !d.open {
		return err
	}
	return f.voidSendings(ctx, namespace, d.fencingToken)
}
