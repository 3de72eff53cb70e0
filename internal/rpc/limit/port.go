package limit

import (
	"cmp"
	"log/slog"
	"net"
	"net/netip"
	"sync"
	"syscall"
	"time"

	"golang.org/x/time/rate"
)

const (
	defaultConnections = 4096
	// defaultCallsEach is high because nodes share one connection for all their calls to each other.
	defaultCallsEach = 4096
)

// Connections is what one port takes at once. Zero fields take the defaults.
type Connections struct {
	Connections int
	// CallsEach is the most gRPC calls in flight on one connection. A client queues the rest.
	CallsEach uint32
}

// Port is the connections to one listener. It is safe for concurrent use.
type Port struct {
	limits  Connections
	log     *slog.Logger
	warning rate.Sometimes
	opened  time.Time

	mu    sync.Mutex
	conns map[*conn]struct{}
}

// NewPort returns a port without connections.
func NewPort(l Connections, log *slog.Logger) *Port {
	l.Connections, l.CallsEach = cmp.Or(l.Connections, affordable()), cmp.Or(l.CallsEach, defaultCallsEach)
	return &Port{limits: l, log: log, warning: rate.Sometimes{Interval: time.Minute}, opened: time.Now(), conns: map[*conn]struct{}{}}
}

// Connections is the most that the port keeps.
func (p *Port) Connections() int { return p.limits.Connections }

// affordable gives each of the two ports a quarter of the process's open files. The rest is for the store, etcd and other nodes.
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
	c.NoteProgress()
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(p.conns) >= p.limits.Connections {
		p.evict()
	}
	p.conns[c] = struct{}{}
	return c
}

// evict closes the quietest connection of the host that has the most. It needs mu.
func (p *Port) evict() {
	counts := map[netip.Addr]int{}
	var host netip.Addr
	for c := range p.conns {
		counts[c.host]++
		if counts[c.host] > counts[host] {
			host = c.host
		}
	}
	var victim *conn
	for c := range p.conns {
		if c.host == host && (victim == nil || c.progressed.Load() < victim.progressed.Load()) {
			victim = c
		}
	}
	delete(p.conns, victim)
	victim.removed.Store(true)
	go victim.socket.Close() //nolint:errcheck // its owner gets an error; Close waits for reads in progress
	p.warning.Do(func() {
		p.log.Warn("closing the quietest connections, as the node has too many connections", "host", host)
	})
}

// remove stops counting a connection. It is safe to repeat.
func (p *Port) remove(c *conn) {
	p.mu.Lock()
	defer p.mu.Unlock()
	delete(p.conns, c)
	c.removed.Store(true)
}
