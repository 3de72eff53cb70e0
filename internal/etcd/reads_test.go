package etcd

import (
	"context"
	"testing"

	"go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	"google.golang.org/grpc"
)

func TestOnlyReadsAreRepeated(t *testing.T) {
	get := []*etcdserverpb.RequestOp{{Request: &etcdserverpb.RequestOp_RequestRange{RequestRange: new(etcdserverpb.RangeRequest)}}}
	put := []*etcdserverpb.RequestOp{{Request: &etcdserverpb.RequestOp_RequestPut{RequestPut: new(etcdserverpb.PutRequest)}}}
	for name, test := range map[string]struct {
		request  any
		answer   error
		sendings int
	}{
		"a read":              {&etcdserverpb.TxnRequest{Failure: get}, rpctypes.ErrGRPCLeaderChanged, readAttempts},
		"a refused read":      {&etcdserverpb.TxnRequest{Failure: get}, rpctypes.ErrGRPCPermissionDenied, 1},
		"a write":             {&etcdserverpb.TxnRequest{Success: put, Failure: get}, rpctypes.ErrGRPCStopped, 1},
		"a write if it fails": {&etcdserverpb.TxnRequest{Failure: put}, rpctypes.ErrGRPCStopped, 1},
		"a plain put":         {new(etcdserverpb.PutRequest), rpctypes.ErrGRPCStopped, 1},
	} {
		sendings := 0
		err := retryReads(t.Context(), "", test.request, nil, nil, func(context.Context, string, any, any, *grpc.ClientConn, ...grpc.CallOption) error {
			sendings++
			return test.answer
		})
		if err == nil || sendings != test.sendings {
			t.Errorf("%s: sent %d times, want %d; error %v", name, sendings, test.sendings, err)
		}
	}
}
