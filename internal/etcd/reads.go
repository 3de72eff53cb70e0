package node

import (
	"context"
	"slices"
	"time"

	"go.etcd.io/etcd/api/v3/etcdserverpb"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

const (
	readAttempts = 4
	readPause    = 50 * time.Millisecond
)

// repeatReads sends a txn that only reads again, when its member stops or the
// leader changes. etcd's client takes every txn for a write, and gives up.
func repeatReads(ctx context.Context, method string, request, response any, conn *grpc.ClientConn, invoke grpc.UnaryInvoker, opts ...grpc.CallOption) error {
	for attempt := 1; ; attempt++ {
		err := invoke(ctx, method, request, response, conn, opts...)
		if status.Code(err) != codes.Unavailable || attempt == readAttempts || !onlyReads(request) {
			return err
		}
		select {
		case <-time.After(readPause):
		case <-ctx.Done():
			return err
		}
	}
}

func onlyReads(request any) bool {
	txn, isTxn := request.(*etcdserverpb.TxnRequest)
	writes := func(op *etcdserverpb.RequestOp) bool { return op.GetRequestRange() == nil }
	return isTxn && !slices.ContainsFunc(txn.GetSuccess(), writes) && !slices.ContainsFunc(txn.GetFailure(), writes)
}
