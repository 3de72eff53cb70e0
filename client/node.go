package client

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"slices"
	"strconv"
	"sync/atomic"

	"google.golang.org/grpc"
	"google.golang.org/grpc/peer"

	"github.com/placer/placer/internal/rpc"
	"github.com/placer/placer/internal/rpc/fencing"
	"github.com/placer/placer/internal/rpc/line"
)

// node is the connection to one address. It never retries.
type node struct {
	*grpc.ClientConn
	addr  string
	lines *line.Pool
	token *fencingToken
	// checking is set while the node is asked how it is, and for a moment after that.
	checking atomic.Bool
}

func (f *failover) dial(addr string, o options) (*node, error) {
	_, port, err := net.SplitHostPort(addr)
	if err != nil {
		return nil, errors.New("it must be HOST:PORT, such as 127.0.0.1:7400")
	}
	if n, err := strconv.ParseUint(port, 10, 16); err != nil || n == 0 {
		return nil, fmt.Errorf("the port must be from 1 to 65535, not %q", port)
	}
	config := line.Config{Takes: mayUseLine, Credentials: f.pin}
	if o.tls != nil {
		config.TLS = func(string) *tls.Config { return o.tls }
	}
	n := &node{addr: addr, lines: line.NewPool(addr, config), token: &f.token}
	opts := append(slices.Clip(o.dial), grpc.WithPerRPCCredentials(f.pin))
	if !o.noLines {
		opts = append(opts, n.lines.DialOption())
	}
	// passthrough avoids a DNS TXT look-up for every name.
	n.ClientConn, err = grpc.NewClient("passthrough:///"+addr, opts...)
	return n, err
}

// Invoke makes one attempt, with the fencing token if the request needs it. Its
// error tells [rpc.IsNotApplied] and [fencing.Unanswered] how far the attempt got.
func (n *node) Invoke(ctx context.Context, method string, request, response any, opts ...grpc.CallOption) error {
	fenced, token := needsFencingToken(request), n.token.Load()
	if fenced {
		ctx = fencing.WithToken(ctx, token)
	}
	var reached peer.Peer
	err := n.ClientConn.Invoke(ctx, method, request, response, append(slices.Clip(opts), grpc.Peer(&reached))...)
	sent := reached.Addr != nil
	if err != nil && !sent {
		err = rpc.NotApplied(err)
	}
	if fenced {
		err = fencing.Mark(err, token, sent)
	}
	return err
}

func (n *node) Close() error {
	n.lines.Close()
	return n.ClientConn.Close()
}
