package etcd

import (
	clientv3 "go.etcd.io/etcd/client/v3"
	"google.golang.org/grpc"
)

// ConnTo returns a client's connection to one member.
func ConnTo(client *clientv3.Client, url string) *grpc.ClientConn {
	l, _ := client.Maintenance.(*members).linkTo(url)
	return l.conn
}
