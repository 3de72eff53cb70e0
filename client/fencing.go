package client

import (
	"context"
	"slices"

	"google.golang.org/grpc"
	"google.golang.org/grpc/peer"

	"github.com/placer/placer/internal/rpc/ballot"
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

// balloted is the connection to one node. Those of its calls that begin lives carry the client's ballot.
type balloted struct {
	client *failover
	*grpc.ClientConn
}

func (b balloted) Invoke(ctx context.Context, method string, request, response any, opts ...grpc.CallOption) error {
	if !beginsLives(method) {
		return b.ClientConn.Invoke(ctx, method, request, response, opts...)
	}
	for {
		var reached peer.Peer // stays empty unless the call was sent
		used := b.client.ballot.Load()
		err := b.ClientConn.Invoke(ballot.With(ctx, used), method, request, response, append(slices.Clip(opts), grpc.Peer(&reached))...)
		if err == nil || !b.client.outvoted(used, err) {
			return ballot.Mark(err, used, reached.Addr != nil)
		}
	}
}

// outvoted reports whether a call was refused for the ballot that it used. The next has the cluster's.
func (f *failover) outvoted(used uint64, err error) bool {
	current, refused := ballot.Current(err)
	f.raiseBallot(current)
	return refused && current > used
}

func (f *failover) raiseBallot(least uint64) {
	for own := f.ballot.Load(); own < least && !f.ballot.CompareAndSwap(own, least); {
		own = f.ballot.Load()
	}
}

// voidSendings returns once no sending with a ballot up to used can take effect.
// It asks with a call of no keys, in a namespace that the caller may write to.
func (f *failover) voidSendings(ctx context.Context, namespace string, used uint64) error {
	f.raiseBallot(used + 1)
	return f.unary(ctx, func(ctx context.Context, n node) (repeatable bool, err error) {
		_, err = placerv1.NewPlacerServiceClient(balloted{f, n.conn}).Reserve(ctx, &placerv1.ReserveRequest{Namespace: namespace})
		return true, err
	})
}

// doubt follows one write's attempts, and remembers if any was left unanswered.
type doubt struct {
	open bool
	// ballot is the highest that such an attempt carried.
	ballot uint64
}

func (d *doubt) note(errs ...error) {
	if used, found := ballot.Unanswered(errs...); found {
		d.open, d.ballot = true, max(d.ballot, used)
	}
}

// settle takes the write's outcome. A success stands only once the earlier attempts are void.
func (d *doubt) settle(ctx context.Context, f *failover, namespace string, err error) error {
	if err != nil || !d.open {
		return err
	}
	return f.voidSendings(ctx, namespace, d.ballot)
}
