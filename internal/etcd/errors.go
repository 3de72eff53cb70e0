package etcd

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/placer/placer/internal/rpc/errkind"
)

var (
	// ErrLowLimit means that etcd was started with a limit below its default, which placer's txns need.
	ErrLowLimit = errkind.NeedsOperator.New("etcd's limits are too low")
	// ErrOld comes with [rpctypes.ErrNoSpace] from an etcd that refuses even to read and delete when it is full.
	ErrOld = errors.New("it refuses even reads because it is older than 3.4.20, or is 3.5.0 to 3.5.6, so upgrade it too")
)

// NoAnswer explains a request's failure to the operator.
func NoAnswer(client *clientv3.Client, cause error) error {
	if errors.Is(cause, ErrLowLimit) {
		return cause
	}
	return fmt.Errorf("no answer from the etcd at %s: %w", strings.Join(client.Endpoints(), ","), cause)
}

// nameCause says which of etcd's settings or versions is behind a txn's refusal.
func nameCause(ctx context.Context, method string, request, response any, conn *grpc.ClientConn, invoke grpc.UnaryInvoker, opts ...grpc.CallOption) error {
	err := invoke(ctx, method, request, response, conn, opts...)
	txn, isTxn := request.(*pb.TxnRequest)
	if err == nil || !isTxn {
		return err
	}
	puts := func(op *pb.RequestOp) bool { return op.GetRequestPut() != nil }
	switch known := rpctypes.Error(err); {
	case errors.Is(known, rpctypes.ErrTooManyOps):
		return fmt.Errorf("%w: placer needs a --max-txn-ops of 128 or more, which is etcd's default (%w)", ErrLowLimit, known)
	// Far enough past the limit, it is etcd's gRPC server that refuses.
	case errors.Is(known, rpctypes.ErrRequestTooLarge), status.Code(err) == codes.ResourceExhausted && strings.Contains(err.Error(), "received message larger"):
		return fmt.Errorf("%w: placer needs a --max-request-bytes of 1572864 or more, which is etcd's default (%w)", ErrLowLimit, rpctypes.ErrRequestTooLarge)
	case errors.Is(known, rpctypes.ErrNoSpace) && !slices.ContainsFunc(txn.Success, puts) && !slices.ContainsFunc(txn.Failure, puts):
		return fmt.Errorf("%w; %w", known, ErrOld)
	default:
		return err
	}
}

// Denied reports whether etcd has refused a request for want of a user or a permission.
func Denied(err error) bool {
	known := rpctypes.Error(err)
	return errors.Is(known, rpctypes.ErrPermissionDenied) || errors.Is(known, rpctypes.ErrUserEmpty) || errors.Is(known, rpctypes.ErrUserNotFound)
}
