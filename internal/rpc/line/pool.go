package line

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"slices"
	"sync"
	"time"

	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"

	"github.com/placer/placer/internal/rpc"
)

const (
	mostLines = 8
	// A line is opened after this many calls within a second have found none, so a short program opens none.
	missesPerLine = 8
	// refusedPause follows a failure to open one, as behind a proxy that speaks HTTP/2.
	refusedPause = time.Minute
	// A line that has been idle for keepIdle is not used again. That is less than serverIdle,
	// so that a call seldom meets a line as it is being closed.
	keepIdle = serverIdle / 4
)

// Config says how to reach a server, as the gRPC connection beside the lines does.
type Config struct {
	// Takes picks the calls that may use a line. They must be safe to repeat.
	Takes func(request any) bool
	// TLS, if set, returns the configuration for a host.
	TLS func(host string) *tls.Config
	// Credentials may be nil.
	Credentials credentials.PerRPCCredentials
}

// Pool is the lines to one address. It is safe for concurrent use.
type Pool struct {
	Config
	addr    string
	silence time.Duration
	// ctx ends when the pool is closed.
	ctx    context.Context
	cancel context.CancelFunc

	mu sync.Mutex
	// idle is in order of last use. open counts the busy lines too.
	idle    []*outgoing
	open    int
	dialing bool
	// misses counts the calls after since that found no idle line. A failure to open one puts since in the future.
	misses int
	since  time.Time
}

// outgoing is the caller's end of a line.
type outgoing struct {
	conn
	socket  *net.TCPConn
	info    credentials.AuthInfo
	silence time.Duration
	used    time.Time
	// untie stops the closing of the pool from closing this line.
	untie func() bool
}

// NewPool returns a pool that opens lines when they would be used.
func NewPool(addr string, config Config) *Pool {
	p := &Pool{Config: config, addr: addr, silence: silence}
	p.ctx, p.cancel = context.WithCancel(context.Background())
	return p
}

// Close ends the lines, and the calls on them.
func (p *Pool) Close() { p.cancel() }

// take returns an idle line, or nil.
func (p *Pool) take() *outgoing {
	p.mu.Lock()
	defer p.mu.Unlock()
	for len(p.idle) > 0 {
		l := p.idle[len(p.idle)-1]
		p.idle = slices.Delete(p.idle, len(p.idle)-1, len(p.idle))
		// A call into a line that the server has closed would look as if it might have been applied.
		if p.ctx.Err() == nil && time.Since(l.used) < keepIdle && quiet(l.socket) {
			return l
		}
		p.discard(l)
	}
	switch age := time.Since(p.since); {
	case age < 0:
	case age > time.Second:
		p.since, p.misses = time.Now(), 1
	default:
		p.misses++
		if p.misses >= missesPerLine && !p.dialing && p.open < mostLines && supported {
			p.dialing, p.misses = true, 0
			go p.add()
		}
	}
	return nil
}

// discard needs mu.
func (p *Pool) discard(l *outgoing) {
	l.untie()
	_ = l.socket.Close() // it may be closed already
	p.open--
}

// release keeps a line for the next call if it is usable.
func (p *Pool) release(l *outgoing, usable bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if !usable {
		p.discard(l)
		return
	}
	l.used, p.idle = time.Now(), append(p.idle, l)
}

func (p *Pool) closeIdle() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, l := range p.idle {
		p.discard(l)
	}
	p.idle = nil
}

func (p *Pool) add() {
	ctx, cancel := context.WithTimeout(p.ctx, rpc.ConnectTimeout)
	defer cancel()
	pause := time.Second // it may be restarting
	socket, err := new(net.Dialer).DialContext(ctx, "tcp", p.addr)
	var l *outgoing
	if err == nil {
		pause = refusedPause
		l, err = p.greet(ctx, socket.(*net.TCPConn))
	}
	p.mu.Lock()
	p.dialing = false
	if err != nil {
		p.since = time.Now().Add(pause)
	} else {
		p.open++
	}
	p.mu.Unlock()
	if err == nil {
		p.release(l, true)
	}
}

func (p *Pool) greet(ctx context.Context, socket *net.TCPConn) (*outgoing, error) {
	hangUp := func() { _ = socket.Close() } // whoever uses the line gets an error
	detach := context.AfterFunc(ctx, hangUp)
	opened, info, err := p.secure(ctx, socket)
	l := &outgoing{conn: newConn(opened), socket: socket, info: info, silence: p.silence}
	if err == nil {
		err = l.sayHello()
	}
	if err == nil {
		err = l.awaitHello()
	}
	if !detach() || err != nil {
		hangUp()
		return nil, errors.Join(err, ctx.Err())
	}
	l.untie = context.AfterFunc(p.ctx, hangUp)
	return l, nil
}

func (p *Pool) secure(ctx context.Context, socket net.Conn) (net.Conn, credentials.AuthInfo, error) {
	if p.TLS == nil {
		return insecure.NewCredentials().ClientHandshake(ctx, p.addr, socket)
	}
	host, _, _ := net.SplitHostPort(p.addr) // it has been dialled
	config := p.TLS(host).Clone()
	config.NextProtos = []string{Protocol}
	if config.ServerName == "" {
		config.ServerName = host
	}
	secured := tls.Client(socket, config)
	err := secured.HandshakeContext(ctx)
	info := credentials.TLSInfo{State: secured.ConnectionState()}
	info.SecurityLevel = credentials.PrivacyAndIntegrity
	if err == nil && info.State.NegotiatedProtocol != Protocol {
		err = errors.New("the server has no lines")
	}
	return secured, info, err
}
