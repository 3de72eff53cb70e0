package etcd

import (
	"context"
	"slices"
	"time"

	"github.com/cenkalti/backoff/v5"
	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

const (
	readAttempts = 4
	readBackoff  = 50 * time.Millisecond
)

// askQuorum adds a get to a txn that has only compares. etcd would answer that from
// one member's state, however far behind it is. A get in either branch makes it ask a quorum.
func askQuorum(ctx context.Context, method string, request, response any, conn *grpc.ClientConn, invoke grpc.UnaryInvoker, opts ...grpc.CallOption) error {
	if txn, _ := request.(*pb.TxnRequest); len(txn.GetCompare()) > 0 && len(txn.GetSuccess())+len(txn.GetFailure()) == 0 {
		get := &pb.RequestOp_RequestRange{RequestRange: &pb.RangeRequest{Key: txn.Compare[0].Key}}
		request = &pb.TxnRequest{Compare: txn.Compare, Failure: []*pb.RequestOp{{Request: get}}}
	}
	return invoke(ctx, method, request, response, conn, opts...)
}

// retryReads sends a read-only txn again when its member stops or the leader
// changes. etcd's client retries a get, but takes every txn for a write.
func retryReads(ctx context.Context, method string, request, response any, conn *grpc.ClientConn, invoke grpc.UnaryInvoker, opts ...grpc.CallOption) (err error) {
	// Retry's own result may be wrapped, and etcd's client knows its errors only as gRPC gave them.
	_, _ = backoff.Retry(ctx, func() (any, error) {
		err = invoke(ctx, method, request, response, conn, opts...)
		if status.Code(err) != codes.Unavailable || !onlyReads(request) {
			return nil, backoff.Permanent(err)
		}
		return nil, err
	}, backoff.WithBackOff(backoff.NewConstantBackOff(readBackoff)), backoff.WithMaxTries(readAttempts))
	return err
}

func onlyReads(request any) bool {
	txn, isTxn := request.(*pb.TxnRequest)
	writes := func(op *pb.RequestOp) bool { return op.GetRequestRange() == nil }
	return isTxn && !slices.ContainsFunc(txn.GetSuccess(), writes) && !slices.ContainsFunc(txn.GetFailure(), writes)
}
