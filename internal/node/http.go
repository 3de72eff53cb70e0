package node

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/test/bufconn"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/auth"
	"github.com/placer/placer/internal/auth/secrets"
	"github.com/placer/placer/internal/node/gateway"
	"github.com/placer/placer/placement"
)

// gatewayTimeout is how long an HTTP request waits out an outage before its 503.
const gatewayTimeout = 10 * time.Second

// newHTTPServer serves the probes and the gateway, which calls this node at self.
func (n *Node) newHTTPServer(self *bufconn.Listener) (*http.Server, error) {
	c, err := client.New([]string{n.declaration.Addr}, client.WithTimeout(gatewayTimeout), client.WithDialOptions(
		grpc.WithContextDialer(func(ctx context.Context, _ string) (net.Conn, error) { return self.DialContext(ctx) })))
	if err != nil {
		return nil, err
	}
	n.onClose(c.Close)
	n.backend.Guard, n.backend.Self = &n.credentials.guard, c
	options := gateway.Options{AppendOnly: n.config.ResticAppendOnly, Unready: n.unready, Allow: n.allowObject, Hosts: n.httpHosts()}
	options.HasStores = func() bool {
		view := n.backend.Registry.LastKnown()
		if view == nil {
			return false
		}
		stores, _ := view.Stores()
		return stores > 0
	}
	objects, others := n.metrics.Measure("gateway", gateway.New(c, options)), n.probes()
	return &http.Server{
		Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if gateway.Serves(r) {
				objects.ServeHTTP(w, r)
			} else {
				others.ServeHTTP(w, r)
			}
		}),
		// The gateway moves the deadlines on for as long as a transfer keeps its pace.
		ReadHeaderTimeout: 10 * time.Second, ReadTimeout: time.Minute, WriteTimeout: time.Minute, IdleTimeout: time.Minute,
		MaxHeaderBytes: maxHeaderBytes,
		ErrorLog:       slog.NewLogLogger(n.config.Log.Handler(), slog.LevelDebug), // mostly strangers' failed handshakes
	}, nil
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
	mux.Handle("GET /readyz", answer(func() error { return n.self().Unready() }))
	n.mountMonitoring(mux)
	return mux
}

// httpHosts returns the names of a node on loopback, or nil if any name will do.
func (n *Node) httpHosts() (hosts []string) {
	if IsLoopback(n.config.HTTP) {
		for _, addr := range []string{n.config.HTTP, n.declaration.HTTPAddr} {
			host, _, _ := net.SplitHostPort(addr) // checked already
			hosts = append(hosts, host)
		}
	}
	return hosts
}

// allowObject is the only check of a gateway's caller: its own calls go to the private server.
func (n *Node) allowObject(w http.ResponseWriter, r *http.Request, namespace placement.Namespace, wanted gateway.Access) bool {
	need := auth.Need{Role: secrets.Write, Namespace: namespace}
	if wanted == gateway.Read {
		need.Role = secrets.Read
	} else if wanted == gateway.Write && gateway.IsRepository(namespace) {
		need.Role = secrets.Append // elsewhere, as among files, a new object can displace an old one
	}
	return n.credentials.guard.Allow(w, r, need)
}

// drainHTTP lets requests in flight finish, for as long as gRPC's calls may.
func drainHTTP(server *http.Server, timeout time.Duration) {
	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	if server.Shutdown(ctx) != nil {
		_ = server.Close() // it can only complain of listeners that are closed already
	}
}
