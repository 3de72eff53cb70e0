// Package etcd sets up the etcd client that every node uses, and looks after etcd's health and history.
// Package embedded, below it, runs an etcd server inside a node.
package etcd

import (
	"cmp"
	"context"
	"log/slog"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"
	"google.golang.org/grpc"

	"github.com/placer/placer/internal/rpc"
)

const keepaliveTime = 10 * time.Second

// Config says which etcd to use. Only Endpoints is required.
type Config struct {
	Endpoints []string
	// Others returns further members' URLs, for when those in Endpoints do not serve.
	Others         func() []string
	User, Password string
	// Options are added to the client's own. TLS goes here.
	Options []grpc.DialOption
	Log     *slog.Logger
}

// Dial returns a client, without waiting for etcd. It differs from etcd's plain client in three ways.
// Its calls go to one member that serves, and move on if that member or the leader changes, so
// any txn may be sent twice. A txn that only reads is always confirmed by a quorum. And it asks
// a leader that holds up the other members to hand over.
func Dial(c Config) (*clientv3.Client, error) {
	members := newMembers(c.Others, cmp.Or(c.Log, slog.New(slog.DiscardHandler)))
	options := []grpc.DialOption{rpc.QuickReconnect(), grpc.WithNoProxy(), grpc.WithChainUnaryInterceptor(nameCause, askQuorum)}
	if c.User != "" {
		login := newLogin(c.User, c.Password)
		options = append(options, grpc.WithChainUnaryInterceptor(login.call), grpc.WithChainStreamInterceptor(login.stream))
	}
	options = append(options, grpc.WithChainUnaryInterceptor(members.call), grpc.WithChainStreamInterceptor(members.stream))
	client, err := clientv3.New(clientv3.Config{
		Endpoints: c.Endpoints, Logger: zap.NewNop(), DialOptions: append(options, c.Options...),
		DialKeepAliveTime: keepaliveTime, DialKeepAliveTimeout: keepaliveTime / 2,
	})
	if err != nil {
		return nil, err
	}
	if err := members.start(client); err != nil {
		_ = client.Close() // it reports its own cancelled context
		return nil, err
	}
	return client, nil
}

// askQuorum adds a get to a txn that has only compares. etcd would answer that from
// one member's state, however far behind it is. A get in either branch makes it ask a quorum.
func askQuorum(ctx context.Context, method string, request, response any, conn *grpc.ClientConn, invoke grpc.UnaryInvoker, opts ...grpc.CallOption) error {
	if txn, _ := request.(*pb.TxnRequest); len(txn.GetCompare()) > 0 && len(txn.GetSuccess())+len(txn.GetFailure()) == 0 {
		get := &pb.RequestOp_RequestRange{RequestRange: &pb.RangeRequest{Key: txn.Compare[0].Key}}
		request = &pb.TxnRequest{Compare: txn.Compare, Failure: []*pb.RequestOp{{Request: get}}}
	}
	return invoke(ctx, method, request, response, conn, opts...)
}
