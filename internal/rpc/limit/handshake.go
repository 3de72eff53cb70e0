package connlimit

import (
	"errors"
	"io"
	"net"
	"os"
	"syscall"

	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/mem"

	"github.com/placer/placer/internal/rpc/line"
)

// Credentials returns a gRPC server's credentials, with its connections counted
// and weighed. A listener would not do: it sees only what TLS has encrypted.
// The connections that lines takes are counted too, and it weighs them itself.
func (p *Port) Credentials(inner credentials.TransportCredentials, lines *line.Server) credentials.TransportCredentials {
	return handshaker{inner, p, lines}
}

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
		c.leave()
		return nil, nil, err
	}
	if h.lines.Take(opened, info, seat{c}) {
		return nil, nil, credentials.ErrConnDispatched
	}
	c.Conn = opened
	weighed := &grpcConn{conn: c, calls: newCalls()}
	if tcp, plain := opened.(*net.TCPConn); plain {
		if raw, err := tcp.SyscallConn(); err == nil {
			ready := &plainConn{grpcConn: weighed, raw: raw}
			ready.try = ready.tryRead
			return ready, info, nil
		}
	}
	return weighed, info, nil
}

// seat is a connection that is read and written elsewhere.
type seat struct{ *conn }

func (s seat) LocalAddr() net.Addr { return handle{s.socket.LocalAddr(), s.conn} }
func (s seat) Socket() net.Conn    { return s.socket }
func (s seat) NoteProgress()       { s.noteProgress() }

// grpcConn follows the calls on a connection. gRPC itself buffers any number of
// requests, each until all of it has come, and tells nobody.
type grpcConn struct {
	*conn
	calls calls
}

func (c *grpcConn) Read(p []byte) (int, error) {
	n, err := c.conn.Read(p)
	c.received(p[:n])
	return n, err
}

func (c *grpcConn) received(data []byte) {
	c.weigh(data, (*calls).received)
	c.port.shed()
}

func (c *grpcConn) Write(p []byte) (int, error) {
	c.weigh(p, (*calls).sent)
	return c.conn.Write(p)
}

func (c *grpcConn) weigh(data []byte, follow func(*calls, []byte)) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.dropped.Load() {
		follow(&c.calls, data)
		c.port.held.Add(c.calls.held - c.held.Swap(c.calls.held))
	}
}

// LocalAddr is the one thing of a connection's own that gRPC hands to its calls.
func (c *grpcConn) LocalAddr() net.Addr { return handle{c.conn.LocalAddr(), c.conn} }

type handle struct {
	net.Addr
	conn *conn
}

// Spare exempts a connection from the limits for good. local is a call's peer.LocalAddr.
func Spare(local net.Addr) {
	if h, counted := local.(handle); counted && !h.conn.dropped.Load() {
		h.conn.leave()
	}
}

// plainConn needs no read buffer while it is idle. gRPC sees to that by itself only for a bare socket.
type plainConn struct {
	*grpcConn
	raw syscall.RawConn
	// These spare each read a closure.
	try    func(fd uintptr) bool
	size   int
	pool   mem.BufferPool
	buffer *[]byte
	n      int
	err    error
}

// ReadOnReady is gRPC's optional interface for that.
func (c *plainConn) ReadOnReady(size int, pool mem.BufferPool) (*[]byte, int, error) {
	c.size, c.pool = size, pool
	if err := c.raw.Read(c.try); err != nil {
		return nil, 0, err
	}
	switch {
	case c.err != nil:
		return nil, 0, os.NewSyscallError("read", c.err)
	case c.n == 0:
		return nil, 0, io.EOF
	}
	buffer := c.buffer
	c.buffer = nil
	c.count(c.n)
	c.received((*buffer)[:c.n])
	return buffer, c.n, nil
}

func (c *plainConn) tryRead(fd uintptr) (done bool) {
	buffer := c.pool.Get(c.size)
	for again := true; again; again = errors.Is(c.err, syscall.EINTR) {
		c.n, c.err = syscall.Read(int(fd), *buffer)
	}
	if c.n > 0 {
		c.buffer = buffer
	} else {
		c.pool.Put(buffer)
	}
	return !errors.Is(c.err, syscall.EAGAIN)
}
