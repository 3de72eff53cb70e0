package line

import (
	"context"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/peer"
)

const (
	// serverIdle is how long a line may wait for a request, or for its answer to be read.
	serverIdle = 2 * time.Minute
	// arrivingBytes bounds the parcels that are announced and not yet whole. Further calls go by gRPC.
	arrivingBytes = 256 << 20
)

// Server serves the unary methods of a gRPC server's services on lines.
type Server struct {
	intercept grpc.UnaryServerInterceptor
	methods   map[string]method
	most      int
	pulse     time.Duration
	serving   sync.WaitGroup
	// room is what is left of arrivingBytes.
	room atomic.Int64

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
	s := &Server{intercept: chain(interceptors), methods: map[string]method{}, most: most, pulse: silence / 4, lines: map[*incoming]struct{}{}}
	s.room.Store(arrivingBytes)
	return s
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

// Seat is a connection's place among those of its port.
type Seat interface {
	// LocalAddr is what calls see as their peer's.
	LocalAddr() net.Addr
	NoteProgress()
	// Socket is what lies under any TLS.
	Socket() net.Conn
	Close() error
}

// Take is offered each connection after its handshake, and keeps those that are
// lines. TLS must have offered [Protocol]. The connection must have a deadline.
func (s *Server) Take(opened net.Conn, info credentials.AuthInfo, seat Seat) (taken bool) {
	if !isLine(opened, info) {
		return false
	}
	l := &incoming{conn: newConn(opened), seat: seat, server: s}
	if l.awaitHello() != nil || !s.add(l) {
		l.hangUp()
		return true
	}
	go s.serve(l, &peer.Peer{Addr: opened.RemoteAddr(), LocalAddr: seat.LocalAddr(), AuthInfo: info})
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
		l.serve(grpc.NewContextWithServerTransportStream(peer.NewContext(context.Background(), caller), l))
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
	s.stop((*incoming).finish)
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
