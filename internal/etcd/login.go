package etcd

import (
	"context"
	"errors"
	"sync/atomic"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	"golang.org/x/sync/semaphore"
	"google.golang.org/grpc"
	"google.golang.org/grpc/metadata"
)

// login adds a user's token to calls. etcd's own client would wait for etcd when it is made, and
// would send the expired token with the request for a new one, which etcd refuses before 3.4.28.
type login struct {
	request *pb.AuthenticateRequest
	// token is nil before the first login, and empty if etcd asks for none.
	token atomic.Pointer[string]
	turn  *semaphore.Weighted
}

func newLogin(user, password string) *login {
	return &login{request: &pb.AuthenticateRequest{Name: user, Password: password}, turn: semaphore.NewWeighted(1)}
}

// anonymous marks a call that goes without a token.
type anonymous struct{ grpc.EmptyCallOption }

func (l *login) call(ctx context.Context, method string, request, response any, conn *grpc.ClientConn, invoke grpc.UnaryInvoker, opts ...grpc.CallOption) (err error) {
	for _, option := range opts {
		if _, is := option.(anonymous); is {
			return invoke(ctx, method, request, response, conn, opts...)
		}
	}
	token := l.token.Load()
	if token != nil {
		if err = invoke(withToken(ctx, *token), method, request, response, conn, opts...); !tokenRefused(err) {
			return err
		}
	}
	if token, err = l.renew(ctx, conn, token); err != nil {
		return err
	}
	return invoke(withToken(ctx, *token), method, request, response, conn, opts...)
}

// stream always logs in afresh, since a stream is not told that its token has expired.
func (l *login) stream(ctx context.Context, desc *grpc.StreamDesc, conn *grpc.ClientConn, method string, open grpc.Streamer, opts ...grpc.CallOption) (grpc.ClientStream, error) {
	token, err := l.renew(ctx, conn, l.token.Load())
	if err != nil {
		return nil, err
	}
	return open(withToken(ctx, *token), desc, conn, method, opts...)
}

// renew returns a later token than stale. Callers that wait together share one login.
func (l *login) renew(ctx context.Context, conn *grpc.ClientConn, stale *string) (*string, error) {
	if err := l.turn.Acquire(ctx, 1); err != nil {
		return nil, err
	}
	defer l.turn.Release(1)
	if token := l.token.Load(); token != stale {
		return token, nil
	}
	response, err := pb.NewAuthClient(conn).Authenticate(ctx, l.request, anonymous{}, grpc.WaitForReady(true))
	if err != nil && !errors.Is(rpctypes.Error(err), rpctypes.ErrAuthNotEnabled) {
		return nil, err
	}
	token := response.GetToken()
	l.token.Store(&token)
	return &token, nil
}

func withToken(ctx context.Context, token string) context.Context {
	if token == "" {
		return ctx
	}
	return metadata.AppendToOutgoingContext(ctx, rpctypes.TokenFieldNameGRPC, token)
}

func tokenRefused(err error) bool {
	known := rpctypes.Error(err)
	return errors.Is(known, rpctypes.ErrInvalidAuthToken) || errors.Is(known, rpctypes.ErrAuthOldRevision) || errors.Is(known, rpctypes.ErrUserEmpty)
}
