package embedded

import (
	"context"

	middleware "github.com/grpc-ecosystem/go-grpc-middleware/v2"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	"google.golang.org/grpc"
)

// endStreamsWith sends watchers to another member when closing ends. etcd would
// wait seven seconds for their streams, which never end by themselves.
func endStreamsWith(closing context.Context) grpc.StreamServerInterceptor {
	return func(service any, stream grpc.ServerStream, _ *grpc.StreamServerInfo, handle grpc.StreamHandler) error {
		ctx, cancel := context.WithCancel(stream.Context())
		defer cancel()
		defer context.AfterFunc(closing, cancel)()
		err := handle(service, &middleware.WrappedServerStream{ServerStream: stream, WrappedContext: ctx})
		if closing.Err() != nil {
			return rpctypes.ErrGRPCStopped
		}
		return err
	}
}
