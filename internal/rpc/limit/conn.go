package limit

import (
	"errors"
	"net"
	"net/netip"
	"sync/atomic"
	"time"
)

// A connection makes progress with each progressBytes that it moves, so pings and trickles seldom count.
const progressBytes = 1 << 10

// conn is a connection that a port counts.
type conn struct {
	net.Conn
	// socket is what lies under any TLS.
	socket net.Conn
	port   *Port
	host   netip.Addr

	// moved counts bytes. progressed is when it last made progress, as the time since the port opened.
	moved, progressed atomic.Int64
	// removed is set once the port no longer counts it.
	removed atomic.Bool
}

// NoteProgress makes it the last connection that the port would close.
func (c *conn) NoteProgress() { c.progressed.Store(int64(time.Since(c.port.opened))) }

func (c *conn) count(bytes int) {
	if c.moved.Add(int64(bytes))%progressBytes < int64(bytes) {
		c.NoteProgress()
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
	c.port.remove(c)
	return c.Conn.Close()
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
