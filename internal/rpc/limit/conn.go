package connlimit

import (
	"errors"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"
)

// paceBytes count as progress, so that pings and trickles seldom do.
const paceBytes = 1 << 10

// conn is a connection that a port counts.
type conn struct {
	net.Conn
	// socket is what lies under any TLS.
	socket net.Conn
	port   *Port
	host   netip.Addr

	// progressed is by the time since the port opened.
	moved, progressed atomic.Int64

	// mu orders the changes to these two, which may be read without it.
	mu      sync.Mutex
	held    atomic.Int64
	dropped atomic.Bool
}

func (c *conn) noteProgress() { c.progressed.Store(int64(time.Since(c.port.opened))) }

func (c *conn) count(bytes int) {
	if c.moved.Add(int64(bytes))%paceBytes < int64(bytes) {
		c.noteProgress()
	}
}

func (c *conn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	c.count(n)
	return n, err
}

func (c *conn) Write(p []byte) (int, error) {
	n, err := c.Conn.Write(p)
	c.count(n)
	return n, err
}

// CloseWrite lets net/http get a refusal through to a client that is still sending.
func (c *conn) CloseWrite() error {
	if half, can := c.Conn.(interface{ CloseWrite() error }); can {
		return half.CloseWrite()
	}
	return errors.ErrUnsupported
}

func (c *conn) Close() error {
	c.leave()
	return c.Conn.Close()
}

func (c *conn) leave() {
	c.port.mu.Lock()
	defer c.port.mu.Unlock()
	c.port.drop(c)
}

// Listener returns l, with its connections counted.
func (p *Port) Listener(l net.Listener) net.Listener { return listener{l, p} }

type listener struct {
	net.Listener
	port *Port
}

func (l listener) Accept() (net.Conn, error) {
	socket, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	return l.port.add(socket), nil
}
