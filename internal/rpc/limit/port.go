// Package connlimit bounds a port's connections, and what they hold of requests
// that have not arrived in full.
//
// It never refuses a new connection, or a crowd could lock out health checks and
// other nodes. It closes an old one instead: of the host that takes the most, the
// one that has been quiet for longest.
package connlimit

import (
	"cmp"
	"log/slog"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/time/rate"
)

const (
	defaultConnections = 4096
	defaultBytes       = 1 << 30
)

// Limits is what one port takes at once. Zero fields take the defaults.
type Limits struct {
	Connections int
	// Bytes is for gRPC requests that are half received, and for the calls that are open.
	Bytes int64
}

// Port is the connections to one listener. It is safe for concurrent use.
type Port struct {
	limits  Limits
	log     *slog.Logger
	warning rate.Sometimes
	opened  time.Time
	held    atomic.Int64

	mu    sync.Mutex
	conns map[*conn]struct{}
}

// New returns a port without connections.
func New(l Limits, log *slog.Logger) *Port {
	l.Connections, l.Bytes = cmp.Or(l.Connections, affordable()), cmp.Or(l.Bytes, defaultBytes)
	return &Port{limits: l, log: log, warning: rate.Sometimes{Interval: time.Minute}, opened: time.Now(), conns: map[*conn]struct{}{}}
}

// Connections is the most that the port keeps.
func (p *Port) Connections() int { return p.limits.Connections }

// affordable leaves half of the process's files to the store, etcd and other nodes, beside two ports.
func affordable() int {
	var files syscall.Rlimit
	if err := syscall.Getrlimit(syscall.RLIMIT_NOFILE, &files); err != nil {
		return defaultConnections
	}
	return int(min(files.Cur/4, defaultConnections))
}

func (p *Port) add(socket net.Conn) *conn {
	c := &conn{Conn: socket, socket: socket, port: p}
	if addr, isTCP := socket.RemoteAddr().(*net.TCPAddr); isTCP {
		c.host = addr.AddrPort().Addr().Unmap()
	}
	c.noteProgress()
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(p.conns) >= p.limits.Connections {
		p.evict("connections", func(*conn) int64 { return 1 })
	}
	p.conns[c] = struct{}{}
	return c
}

// shed closes connections until the rest hold no more than the limit.
func (p *Port) shed() {
	if p.held.Load() <= p.limits.Bytes {
		return
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	for more := true; more && p.held.Load() > p.limits.Bytes; {
		more = p.evict("unfinished requests", func(c *conn) int64 { return c.held.Load() })
	}
}

// evict closes a connection that has some weight, if there is one. It needs mu.
func (p *Port) evict(what string, weight func(*conn) int64) bool {
	type share struct{ weight, conns int64 }
	shares := map[netip.Addr]share{}
	var host netip.Addr
	var most share
	for c := range p.conns {
		if w := weight(c); w > 0 {
			s := shares[c.host]
			s = share{s.weight + w, s.conns + 1}
			if shares[c.host] = s; s.weight > most.weight {
				host, most = c.host, s
			}
		}
	}
	var victim *conn
	for c := range p.conns {
		// One that holds far less than its fellows would free little.
		worthwhile := c.host == host && 2*weight(c)*most.conns > most.weight
		if worthwhile && (victim == nil || c.progressed.Load() < victim.progressed.Load()) {
			victim = c
		}
	}
	if victim == nil {
		return false
	}
	p.drop(victim)
	go victim.socket.Close() //nolint:errcheck // its owner hears of it; Close waits for reads in progress
	p.warning.Do(func() { p.log.Warn("closing the quietest connections, as the node has too many "+what, "host", host) })
	return true
}

// drop stops counting a connection. It needs mu, and is safe to repeat.
func (p *Port) drop(c *conn) {
	delete(p.conns, c)
	c.mu.Lock()
	defer c.mu.Unlock()
	c.dropped.Store(true)
	p.held.Add(-c.held.Swap(0))
}
