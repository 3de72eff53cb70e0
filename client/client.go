// Package client is the Go client for a placer cluster.
//
// A store writes in three steps: [Client.Reserve] names the holders, the store
// uploads to them, and [Client.Commit] makes the object count as stored.
//
// Without a store of your own, placer keeps the bytes: see [Client.Put] and
// [Client.Get]. A namespace is used in one way or the other.
//
// Methods take any number of keys, split them into calls and answer in the same
// order. If one call fails, they return the answers so far beside the error.
// An empty namespace means "default".
//
// A failed call moves on to the next address until its time is up. A call that
// is not safe to repeat, such as a delete, is sent again only if it certainly
// had no effect.
//
// A client keeps to one cluster for as long as it lives. Its first call asks all
// addresses which cluster they belong to, and is [ErrInvalid] if they disagree.
// An address that turns out later to be another cluster's is passed over.
//
// Share one Client between goroutines. Small calls of Reserve, Commit, Place,
// Locate or Put that come while another is under way travel together, which
// is several times as fast. Each keeps its own context, answers and error, but is
// answered only when all are. See [WithoutMerging].
package client

import (
	"crypto/tls"
	"errors"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/keepalive"

	"github.com/placer/placer/internal/rpc"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

// Client talks to a cluster through any of its nodes. It is safe for concurrent use.
type Client struct {
	conn       *failover
	placer     placerv1.PlacerServiceClient
	objects    placerv1.ObjectServiceClient
	rebalance  placerv1.RebalanceServiceClient
	namespaces placerv1.NamespaceServiceClient
	mergers    mergers
	// noMerging is set by [WithoutMerging].
	noMerging bool
}

// Option changes how [New] sets a client up.
type Option func(*options)

type options struct {
	timeout   time.Duration
	token     bearerToken
	dial      []grpc.DialOption
	tls       *tls.Config
	noMerging bool
	// noLines is set if the caller has dial options, which a line would bypass.
	noLines bool
}

// WithTimeout bounds each call with its retries. The default is 30 seconds. A
// method that makes several calls has this long for each.
func WithTimeout(d time.Duration) Option { return func(o *options) { o.timeout = d } }

// WithDialOptions adds gRPC options, which override the client's own. It also
// keeps all calls on gRPC's connections, where those options apply. Without it, a
// busy client sends small calls over a few leaner ones to the same address.
func WithDialOptions(dial ...grpc.DialOption) Option {
	return func(o *options) {
		o.dial = append(o.dial, dial...)
		o.noLines = o.noLines || len(dial) > 0
	}
}

// New returns a client for the nodes at addrs, each HOST:PORT. It connects on first use.
func New(addrs []string, opts ...Option) (*Client, error) {
	o := options{timeout: 30 * time.Second, dial: []grpc.DialOption{
		grpc.WithTransportCredentials(insecure.NewCredentials()),
		grpc.WithNoProxy(),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(256 << 20)),
		grpc.WithKeepaliveParams(keepalive.ClientParameters{Time: 10 * time.Second, Timeout: 10 * time.Second}),
		rpc.QuickReconnect(),
	}}
	o.dial = append(o.dial, rpc.DialOptions()...)
	for _, opt := range opts {
		opt(&o)
	}
	if o.timeout <= 0 {
		return nil, invalid("the time-out must be positive, not %s", o.timeout)
	}
	if err := o.token.check(); err != nil {
		return nil, err
	}
	if len(addrs) == 0 {
		return nil, invalid("no node address was given")
	}
	c := &Client{conn: &failover{timeout: o.timeout, pin: newPin(o.token)}, noMerging: o.noMerging}
	c.mergers.put.Bytes = func(b Blob) int { return len(b.Data) }
	for _, addr := range addrs {
		n, err := c.conn.dial(addr, o)
		if err != nil {
			return nil, errors.Join(invalid("address %q: %v", addr, err), c.Close())
		}
		c.conn.nodes = append(c.conn.nodes, n)
	}
	c.placer = placerv1.NewPlacerServiceClient(c.conn)
	c.objects = placerv1.NewObjectServiceClient(c.conn)
	c.rebalance = placerv1.NewRebalanceServiceClient(c.conn)
	c.namespaces = placerv1.NewNamespaceServiceClient(c.conn)
	return c, nil
}

// Conn returns the connection for the generated clients in package placerv1,
// which have the calls for operators. It has this client's time-out, failover
// and errors. A stream fails over only while it is being opened.
func (c *Client) Conn() grpc.ClientConnInterface { return c.conn }

// Close ends all calls and connections.
func (c *Client) Close() error {
	var errs []error
	for _, n := range c.conn.nodes {
		errs = append(errs, n.Close())
	}
	return errors.Join(errs...)
}
