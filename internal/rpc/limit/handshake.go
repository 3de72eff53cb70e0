package limit

import (
	"net"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"

	"github.com/placer/placer/internal/rpc/line"
)

// ServerOptions applies the port's limits to a gRPC server with the given
// credentials. Connections that turn out to be lines go to lines, and count too.
func (p *Port) ServerOptions(inner credentials.TransportCredentials, lines *line.Server) []grpc.ServerOption {
	return []grpc.ServerOption{grpc.Creds(handshaker{inner, p, lines}), grpc.MaxConcurrentStreams(p.limits.CallsEach)}
}

// handshaker counts connections as gRPC greets them. A listener would be too
// early: with TLS, only the handshake tells whether a connection is a line.
type handshaker struct {
	credentials.TransportCredentials
	port  *Port
	lines *line.Server
}

func (h handshaker) Clone() credentials.TransportCredentials {
	return handshaker{h.TransportCredentials.Clone(), h.port, h.lines}
}

func (h handshaker) ServerHandshake(socket net.Conn) (net.Conn, credentials.AuthInfo, error) {
	c := h.port.add(socket)
	opened, info, err := h.TransportCredentials.ServerHandshake(socket)
	if err != nil {
		h.port.remove(c)
		return nil, nil, err
	}
	if h.lines.Take(opened, info, grpcConn{c}) {
		return nil, nil, credentials.ErrConnDispatched
	}
	c.Conn = opened
	return grpcConn{c}, info, nil
}

// grpcConn is a connection that [Exempt] can find from a call on it.
type grpcConn struct{ *conn }

// LocalAddr carries the connection, since its addresses are all that gRPC shows of it to a call.
func (c grpcConn) LocalAddr() net.Addr { return connAddr{c.conn.LocalAddr(), c.conn} }

type connAddr struct {
	net.Addr
	conn *conn
}

// Exempt frees a connection from its port's limit for good. local is the peer.LocalAddr of a call on it.
func Exempt(local net.Addr) {
	if addr, counted := local.(connAddr); counted && !addr.conn.removed.Load() {
		addr.conn.port.remove(addr.conn)
	}
}
