package node

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/health"
	"google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/metadata"
	grpcpeer "google.golang.org/grpc/peer"
	"google.golang.org/grpc/reflection"
	"google.golang.org/grpc/test/bufconn"

	"github.com/placer/placer/internal/directory/router"
	"github.com/placer/placer/internal/node/api"
	"github.com/placer/placer/internal/objects"
	"github.com/placer/placer/internal/rebalance"
	"github.com/placer/placer/internal/rpc"
	"github.com/placer/placer/internal/rpc/admission"
	"github.com/placer/placer/internal/rpc/connlimit"
	"github.com/placer/placer/internal/rpc/line"
	"github.com/placer/placer/internal/rpc/peerpb"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

const (
	keepaliveTime    = 10 * time.Second
	handshakeTimeout = 20 * time.Second
	maxHeaderBytes   = 64 << 10
	// streamWorkers keep the stacks that a new goroutine would grow for every call. Further calls get new ones.
	streamWorkers = 16
	// DefaultDrainTimeout fits in the 30 seconds that Kubernetes gives a pod by default.
	DefaultDrainTimeout = 20 * time.Second
)

// front is everything that takes calls.
type front struct {
	// public is on the network. private serves only loopback, which is how the
	// node calls its own services, and outlives the others' calls in flight.
	public, private *grpc.Server
	// lines shares public's port.
	lines    *line.Server
	loopback *grpc.ClientConn
	http     *http.Server
	health   *health.Server
	peer     peerServer
	serving  sync.WaitGroup
	// stopping ends the streams that would otherwise go on for ever.
	stopping chan struct{}
}

// peerServer is the Peer service, whose parts are filled in when the node has joined.
type peerServer struct {
	unimplemented
	router.Service
	*rebalance.Dispatcher
}

type unimplemented struct{ peerpb.UnimplementedPeerServer }

func (n *Node) listen() (*front, error) {
	grpcListener, err := n.listenOn("listen", n.config.Listen, "advertise-listen", n.config.Advertise, &n.declaration.Addr)
	if err != nil {
		return nil, err
	}
	httpListener, err := n.listenOn("http", n.config.HTTP, "advertise-http", n.config.AdvertiseHTTP, &n.declaration.HTTPAddr)
	if err != nil {
		return nil, err
	}
	// The private server needs no gate: its callers have passed this one, or the gateway's.
	gate := admission.New(n.config.Limits, n.credentials.guard.Early)
	guard, port := &n.credentials.guard, n.newPort("grpc")
	measureCall, measureStream := n.metrics.Interceptors()
	f := &front{
		lines:   line.NewServer(port.Connections()/4, measureCall, guard.Unary, n.serveCall),
		private: n.newGRPCServer(), health: health.NewServer(), stopping: make(chan struct{}),
	}
	f.public = n.newGRPCServer(
		grpc.ChainUnaryInterceptor(measureCall, guard.Unary), grpc.ChainStreamInterceptor(measureStream, gate.Stream, guard.Stream),
		grpc.Creds(port.Credentials(n.credentials.forCallers(), f.lines)))
	memory := bufconn.Listen(256 << 10)
	f.loopback, err = grpc.NewClient("passthrough:///self", append(router.DialOptions(),
		grpc.WithContextDialer(func(ctx context.Context, _ string) (net.Conn, error) { return memory.DialContext(ctx) }))...)
	if err != nil {
		return nil, err
	}
	n.onClose(f.loopback.Close)

	f.health.SetServingStatus(placerv1.PlacerService_ServiceDesc.ServiceName, grpc_health_v1.HealthCheckResponse_SERVING)
	f.health.Shutdown() // until the node has joined
	grpc_health_v1.RegisterHealthServer(f.public, healthService{f.health, f.stopping})
	reflection.Register(f.public)
	for _, gated := range []grpc.ServiceRegistrar{gate.Registrar(f.public), gate.Registrar(f.lines)} {
		placerv1.RegisterPlacerServiceServer(gated, api.Placer{Backend: &n.backend})
		placerv1.RegisterRebalanceServiceServer(gated, api.Rebalance{Backend: &n.backend, Stopping: f.stopping})
		placerv1.RegisterObjectServiceServer(gated, api.Objects{Backend: &n.backend})
		peerpb.RegisterHolderServer(gated, objects.Holder{Service: n.backend.Objects})
		peerpb.RegisterPeerServer(gated, &f.peer)
	}
	peerpb.RegisterPeerServer(f.private, &f.peer)
	placerv1.RegisterPlacerServiceServer(f.private, api.Placer{Backend: &n.backend})
	placerv1.RegisterObjectServiceServer(f.private, api.Objects{Backend: &n.backend})
	if f.http, err = n.newHTTPServer(memory); err != nil {
		return nil, err
	}

	httpListener = n.newPort("http").Listener(httpListener)
	if n.credentials.tls != nil {
		httpListener = tls.NewListener(httpListener, n.credentials.tls.Server("http/1.1"))
	}

	// Each returns when it is stopped.
	f.serving.Go(func() { _ = f.public.Serve(grpcListener) })
	f.serving.Go(func() { _ = f.private.Serve(memory) })
	f.serving.Go(func() { _ = f.http.Serve(httpListener) })
	return f, nil
}

func (n *Node) newPort(name string) *connlimit.Port {
	return connlimit.New(n.config.Connections, n.config.Log.With("port", name))
}

func (n *Node) listenOn(flag, addr, advertiseFlag, given string, public *string) (net.Listener, error) {
	listener, err := net.Listen("tcp", addr)
	if err != nil {
		return nil, fmt.Errorf("--%s: %w", flag, err)
	}
	n.onClose(listener.Close)
	bound, err := resolve(listener.Addr().String())
	if err != nil {
		return nil, err
	}
	*public, err = advertised(advertiseFlag, given, bound)
	return listener, err
}

// stop waits for calls in flight, up to drainTimeout.
func (f *front) stop(drainTimeout time.Duration) {
	f.health.Shutdown()
	close(f.stopping)
	var draining sync.WaitGroup
	draining.Go(func() { drainHTTP(f.http, drainTimeout) })
	draining.Go(f.lines.GracefulStop)
	force := time.AfterFunc(drainTimeout, func() {
		f.lines.Stop()
		f.public.Stop()
	})
	f.public.GracefulStop()
	draining.Wait()
	force.Stop()
	f.private.Stop()
	f.serving.Wait()
}

// newGRPCServer runs the interceptors of first before its own.
func (n *Node) newGRPCServer(first ...grpc.ServerOption) *grpc.Server {
	return grpc.NewServer(append(slices.Concat(rpc.ServerOptions(), first),
		grpc.NumStreamWorkers(streamWorkers), grpc.MaxRecvMsgSize(router.MaxMessageBytes), grpc.MaxHeaderListSize(maxHeaderBytes), grpc.ConnectionTimeout(handshakeTimeout),
		grpc.KeepaliveParams(keepalive.ServerParameters{Time: keepaliveTime, Timeout: keepaliveTime}),
		grpc.KeepaliveEnforcementPolicy(keepalive.EnforcementPolicy{MinTime: keepaliveTime / 2, PermitWithoutStream: true}),
		grpc.ChainUnaryInterceptor(n.serveCall),
		grpc.ChainStreamInterceptor(func(service any, stream grpc.ServerStream, info *grpc.StreamServerInfo, handle grpc.StreamHandler) error {
			if err := n.admit(stream.Context(), info.FullMethod); err != nil {
				return err
			}
			return rpc.Status(handle(service, stream))
		}),
	)...)
}

// serveCall is the innermost interceptor.
func (n *Node) serveCall(ctx context.Context, in any, info *grpc.UnaryServerInfo, handle grpc.UnaryHandler) (any, error) {
	if err := n.admit(ctx, info.FullMethod); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, timeToAnswer(ctx))
	defer cancel()
	out, err := handle(ctx, in)
	return out, rpc.Status(err)
}

// timeToAnswer ends a little before the caller's deadline, so that the caller
// hears what the node was waiting for, and not just that time ran out.
func timeToAnswer(ctx context.Context) time.Duration {
	deadline, bounded := ctx.Deadline()
	if !bounded {
		return api.CallTimeout
	}
	left := time.Until(deadline)
	return left - min(left/10, 250*time.Millisecond)
}

// admit lets health, reflection, GetCluster and recovery through always, and placer's other calls once the node is ready.
func (n *Node) admit(ctx context.Context, method string) error {
	if !strings.HasPrefix(method, "/placer.") || method == placerv1.PlacerService_GetCluster_FullMethodName {
		return nil
	}
	if method == placerv1.PlacerService_Recover_FullMethodName {
		return n.checkCluster(ctx, false)
	}
	if n.backend.Registry.Refusal() != nil && !n.readsFromDisks(method) {
		// It may have been recovered a moment ago, through another node.
		look, cancel := context.WithTimeout(ctx, time.Second)
		_, _ = n.backend.Registry.Refresh(look) // unready tells what it found
		cancel()
	}
	if err := n.unready(); err != nil && !n.readsFromDisks(method) {
		return rpc.NotApplied(err)
	}
	if !strings.HasPrefix(method, "/placer.peer.") {
		return n.checkCluster(ctx, false)
	}
	caller, _ := grpcpeer.FromContext(ctx)
	fromSelf := caller != nil && caller.Addr.Network() == "bufconn"
	if err := n.checkCluster(ctx, !fromSelf); err != nil {
		return err
	}
	if caller != nil {
		connlimit.Spare(caller.LocalAddr) // it is another node's link
	}
	return nil
}

// checkCluster turns away a call that is meant for another cluster. If required, the call must name one.
func (n *Node) checkCluster(ctx context.Context, required bool) error {
	meant := metadata.ValueFromIncomingContext(ctx, rpc.ClusterHeader)
	if len(meant) == 0 && !required {
		return nil
	}
	if own := n.backend.Registry.LastKnown(); own != nil && !slices.Contains(meant, own.ID) {
		return rpc.NotApplied(errors.New("this address now belongs to a node of another cluster"))
	}
	return nil
}

// probes serves /healthz and /readyz. Neither fails just because etcd is away:
// restarting or unlisting every node would not bring it back.
func (n *Node) probes() http.Handler {
	mux := http.NewServeMux()
	answer := func(check func() error) http.HandlerFunc {
		return func(w http.ResponseWriter, _ *http.Request) {
			if err := check(); err != nil {
				http.Error(w, err.Error(), http.StatusServiceUnavailable)
				return
			}
			_, _ = fmt.Fprintln(w, "ok") // a prober that has gone needs no answer
		}
	}
	mux.Handle("GET /healthz", answer(func() error { return nil }))
	mux.Handle("GET /readyz", answer(n.unready))
	n.mountMonitoring(mux)
	return mux
}
