package client

import (
	"crypto/tls"
	"slices"

	"google.golang.org/grpc"

	"github.com/placer/placer/internal/rpc/line"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

// frequent is true of the calls that programs make for each object, and that are safe to repeat.
func frequent(_ string, request any) bool {
	switch request.(type) {
	case *placerv1.ReserveRequest, *placerv1.CommitRequest, *placerv1.PlaceRequest, *placerv1.LocateRequest,
		*placerv1.PutObjectsRequest, *placerv1.GetObjectsRequest, *placerv1.HaveObjectsRequest, *placerv1.StatObjectRequest:
		return true
	default:
		return false
	}
}

// withLines returns the options for a connection to addr.
func (c *Client) withLines(addr string, o options) []grpc.DialOption {
	if o.custom {
		return o.dial
	}
	config := line.Config{Takes: frequent, Credentials: c.conn.pin}
	if o.tls != nil {
		config.TLS = func(string) *tls.Config { return o.tls }
	}
	pool := line.NewPool(addr, config)
	c.lines = append(c.lines, pool)
	return append(slices.Clip(o.dial), pool.DialOption())
}
