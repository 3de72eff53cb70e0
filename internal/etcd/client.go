// Package etcd sets up the etcd client that every node uses, and reports on etcd's health.
// Package embedded, below it, runs an etcd server inside a node.
package etcd

import (
	"context"
	"fmt"
	"strings"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"
	"google.golang.org/grpc"

	"github.com/placer/placer/internal/rpc"
)

const keepaliveTime = 10 * time.Second

// Config says which etcd to use. Only Endpoints is required.
type Config struct {
	Endpoints      []string
	User, Password string
	// Options are added to the client's own. TLS goes here.
	Options []grpc.DialOption
}

// Dial returns a client, without waiting for etcd. Unlike with etcd's plain client,
// a txn that only reads is always confirmed by a quorum, and survives a change of leader.
func Dial(c Config) (*clientv3.Client, error) {
	options := []grpc.DialOption{rpc.QuickReconnect(), grpc.WithNoProxy(), grpc.WithChainUnaryInterceptor(askQuorum, retryReads)}
	config := clientv3.Config{
		Endpoints: c.Endpoints, Logger: zap.NewNop(), DialOptions: append(options, c.Options...),
		DialKeepAliveTime: keepaliveTime, DialKeepAliveTimeout: keepaliveTime / 2,
	}
	// Given a user, New would wait for etcd. Given a token that etcd refuses, the
	// client logs in on its first call instead.
	if c.User != "" {
		config.Token = "none"
	}
	client, err := clientv3.New(config)
	if err != nil {
		return nil, err
	}
	client.Token, client.Username, client.Password = "", c.User, c.Password
	links := &statusLinks{Maintenance: client.Maintenance, client: client, links: map[string]*grpc.ClientConn{}}
	client.Maintenance = links
	context.AfterFunc(client.Ctx(), links.close) // closing the client ends its context
	return client, nil
}

// NoAnswer explains a request's failure to the operator.
func NoAnswer(client *clientv3.Client, cause error) error {
	return fmt.Errorf("no answer from the etcd at %s: %w", strings.Join(client.Endpoints(), ","), cause)
}
