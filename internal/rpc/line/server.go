package line

import (
	"context"
	"net"
	"sync"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/peer"
)

// serverIdle is how long a line may wait for a whole request, or for its answer to be read.
const serverIdle = 2 * time.Minute

// Server serves the unary methods of a gRPC server's services on lines.
type Server struct {
	intercept         grpc.UnaryServerInterceptor
	methods           map[string]method
	most              int
	heartbeatInterval time.Duration
	serving           sync.WaitGroup

	mu      sync.Mutex
	lines   map[*incoming]struct{}
	stopped bool
}

type method struct {
	service any
	handle  grpc.MethodHandler
}

// NewServer returns a server of up to most lines. The first interceptor is the outermost.
func NewServer(most int, interceptors ...grpc.UnaryServerInterceptor) *Server {
	return &Server{intercept: chain(interceptors), methods: map[string]method{}, most: most, heartbeatInterval: silence / 4, lines: map[*incoming]struct{}{}}
}

func chain(interceptors []grpc.UnaryServerInterceptor) grpc.UnaryServerInterceptor {
	switch len(interceptors) {
	case 0:
		return nil
	case 1:
		return interceptors[0]
	}
	rest := chain(interceptors[1:])
	return func(ctx context.Context, request any, info *grpc.UnaryServerInfo, handle grpc.UnaryHandler) (any, error) {
		return interceptors[0](ctx, request, info, func(ctx context.Context, request any) (any, error) { return rest(ctx, request, info, handle) })
	}
}

// RegisterService implements [grpc.ServiceRegistrar]. It must come before any connection.
func (s *Server) RegisterService(service *grpc.ServiceDesc, implementation any) {
	for _, m := range service.Methods {
		s.methods["/"+service.ServiceName+"/"+m.MethodName] = method{implementation, m.Handler}
	}
}

// CountedConn is a connection as the port that limits their number knows it.
type CountedConn interface {
	// LocalAddr is what calls see as peer.LocalAddr.
	LocalAddr() net.Addr
	// NoteProgress says that the connection is in use.
	NoteProgress()
	Close() error
}

// Take is offered each connection after its handshake, and keeps those that are
// lines. TLS must have offered [Protocol]. The connection must have a deadline.
func (s *Server) Take(opened net.Conn, info credentials.AuthInfo, counted CountedConn) (taken bool) {
	if !isLine(opened, info) {
		return false
	}
	l := &incoming{conn: newConn(opened), counted: counted, server: s}
	if l.awaitHello() != nil || !s.add(l) {
		l.hangUp()
		return true
	}
	go s.serve(l, &peer.Peer{Addr: opened.RemoteAddr(), LocalAddr: counted.LocalAddr(), AuthInfo: info})
	return true
}

func isLine(opened net.Conn, info credentials.AuthInfo) bool {
	if secure, isTLS := info.(credentials.TLSInfo); isTLS {
		return secure.State.NegotiatedProtocol == Protocol
	}
	socket, plain := opened.(*net.TCPConn)
	if !plain {
		return false
	}
	first, _ := peek(socket, true) // gRPC meets the error again
	return string(first) == Protocol[:1]
}

func (s *Server) serve(l *incoming, caller *peer.Peer) {
	defer s.remove(l)
	defer l.hangUp()
	if l.sayHello() == nil {
		l.serve(peer.NewContext(context.Background(), caller))
	}
}

func (s *Server) add(l *incoming) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.stopped || len(s.lines) >= s.most {
		return false
	}
	s.lines[l] = struct{}{}
	s.serving.Add(1)
	return true
}

func (s *Server) remove(l *incoming) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.lines, l)
	s.serving.Done()
}

// GracefulStop closes each line once its call is answered, and waits for that.
func (s *Server) GracefulStop() {
	s.stop((*incoming).drain)
	s.serving.Wait()
}

// Stop closes all lines, which ends their calls.
func (s *Server) Stop() { s.stop((*incoming).hangUp) }

func (s *Server) stop(end func(*incoming)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.stopped = true
	for l := range s.lines {
		end(l)
	}
}
