package etcd

import (
	"context"

	clientv3 "go.etcd.io/etcd/client/v3"
	"google.golang.org/grpc"
)

// ConnTo returns a client's connection to one member.
func ConnTo(client *clientv3.Client, url string) *grpc.ClientConn {
	l, _ := client.Maintenance.(*members).linkTo(url)
	return l.conn
}

// Look is one turn of Run.
func (c *Compactor) Look(ctx context.Context) error { return c.look(ctx) }
