package router

import (
	"context"
	"crypto/tls"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/metadata"
	grpcpeer "google.golang.org/grpc/peer"
	"google.golang.org/grpc/status"

	"golang.org/x/sync/errgroup"

	"github.com/placer/placer/cluster"
	"github.com/placer/placer/internal/directory"
	"github.com/placer/placer/internal/rpc"
	"github.com/placer/placer/internal/rpc/line"
	"github.com/placer/placer/internal/rpc/peerpb"
	"github.com/placer/placer/internal/wait"
	"github.com/placer/placer/placement"
)

const (
	// ClusterHeader carries the caller's cluster ID, since an address can pass
	// to a node of another cluster.
	ClusterHeader = rpc.ClusterHeader
	// MaxMessageBytes has room for the largest batch and its answer.
	MaxMessageBytes = 64 << 20

	// A call may rightly take long, as when a home loads a log. So a slow call is
	// given up only if its node does not answer a health check either.
	checkAfter   = time.Second
	checkTimeout = 2 * time.Second
	shunFor      = 5 * time.Second
	probesAtOnce = 64
)

var errHung = status.Error(codes.Unavailable, "it has stopped answering")

// DialOptions returns the options for connections between nodes.
func DialOptions() []grpc.DialOption {
	return append(rpc.DialOptions(),
		grpc.WithTransportCredentials(insecure.NewCredentials()),
		grpc.WithNoProxy(),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(MaxMessageBytes)),
		grpc.WithKeepaliveParams(keepalive.ClientParameters{Time: 10 * time.Second, Timeout: 5 * time.Second}),
		rpc.QuickReconnect(),
	)
}

// Credentials is what a node needs in order to call others. What is not configured is nil.
type Credentials struct {
	// Transport is for gRPC, and TLS is the same for lines.
	Transport credentials.TransportCredentials
	TLS       func(host string) *tls.Config
	Node      credentials.PerRPCCredentials
}

// frequent is true of the calls that users' calls wait for, and that are safe to repeat.
func frequent(request any) bool {
	switch r := request.(type) {
	case *peerpb.ApplyRequest:
		return directory.Verb(r.GetVerb()).Repeatable()
	case *peerpb.ReadRequest, *peerpb.WriteRequest:
		return true
	default:
		return false
	}
}

func (c Credentials) dial(addr string) (*link, error) {
	l := &link{lines: line.NewPool(addr, line.Config{Takes: frequent, TLS: c.TLS, Credentials: c.Node})}
	options := append(DialOptions(), l.lines.DialOption())
	if c.Transport != nil {
		options = append(options, grpc.WithTransportCredentials(c.Transport))
	}
	if c.Node != nil {
		options = append(options, grpc.WithPerRPCCredentials(c.Node))
	}
	var err error
	l.conn, err = grpc.NewClient("passthrough:///"+addr, options...)
	return l, err
}

// link is the connection to one address.
type link struct {
	conn  *grpc.ClientConn
	lines *line.Pool
	// shunnedUntil spares each call the wait for a hung node. As a Time it is
	// monotonic, so a clock that is set back does not prolong it.
	shunnedUntil atomic.Pointer[time.Time]
}

func (l *link) close() error {
	l.lines.Close()
	return l.conn.Close()
}

// Links is connections to other nodes. It is safe for concurrent use.
type Links struct {
	registry    *cluster.Registry
	credentials Credentials

	mu    sync.Mutex
	links map[string]*link
}

// NewLinks returns links that connect on first use.
func NewLinks(registry *cluster.Registry, credentials Credentials) *Links {
	return &Links{registry: registry, credentials: credentials, links: map[string]*link{}}
}

// To returns a connection for one call to a member. The call fails if the node hangs.
func (r *Links) To(member *cluster.Member) grpc.ClientConnInterface {
	return &attempt{links: r, addr: member.Addr, cluster: r.registry.LastKnown().ID}
}

// Answering calls the members, and returns the IDs of those that serve this cluster just now.
func (r *Links) Answering(ctx context.Context, members []cluster.Member) map[placement.NodeID]bool {
	answering := map[placement.NodeID]bool{}
	askEach(ctx, r, members, func(ctx context.Context, peer peerpb.PeerClient) (*peerpb.TallyResponse, error) {
		return peer.Tally(ctx, &peerpb.Partitions{})
	}, func(id placement.NodeID, _ *peerpb.TallyResponse) { answering[id] = true })
	return answering
}

// LastMaps returns the last map of each node that answers, whether or not that has an etcd.
func (r *Links) LastMaps(ctx context.Context) (maps [][]byte) {
	view := r.registry.LastKnown()
	if view == nil {
		return nil
	}
	members := slices.DeleteFunc(slices.Clone(view.Members), func(m cluster.Member) bool { return m.State == placement.Removed })
	askEach(ctx, r, members, func(ctx context.Context, peer peerpb.PeerClient) (*peerpb.LastMap, error) {
		return peer.GetLastMap(ctx, new(peerpb.Nothing))
	}, func(_ placement.NodeID, last *peerpb.LastMap) {
		if len(last.GetMap()) > 0 {
			maps = append(maps, last.GetMap())
		}
	})
	return maps
}

// askEach calls the members concurrently, and gives heard the answers one at a time.
func askEach[Answer any](ctx context.Context, links *Links, members []cluster.Member,
	ask func(context.Context, peerpb.PeerClient) (Answer, error), heard func(placement.NodeID, Answer),
) {
	var mu sync.Mutex
	var group errgroup.Group
	group.SetLimit(probesAtOnce)
	for _, m := range members {
		group.Go(func() error {
			ctx, cancel := context.WithTimeout(ctx, checkAfter+checkTimeout) // as long as any call may wait for its connection
			defer cancel()
			if answer, err := ask(ctx, peerpb.NewPeerClient(links.To(&m))); err == nil {
				mu.Lock()
				defer mu.Unlock()
				heard(m.ID, answer)
			}
			return nil
		})
	}
	_ = group.Wait() // nothing fails
}

// Close ends the connections.
func (r *Links) Close() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	var errs []error
	for addr, l := range r.links {
		errs = append(errs, l.close())
		delete(r.links, addr)
	}
	return errors.Join(errs...)
}

func (r *Links) linkTo(addr string) (*link, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if l := r.links[addr]; l != nil {
		if until := l.shunnedUntil.Load(); until != nil && time.Now().Before(*until) {
			return nil, errHung
		}
		return l, nil
	}
	// A new address often means that an old one is no longer used.
	members := r.registry.LastKnown().Members
	for old, l := range r.links {
		if !slices.ContainsFunc(members, func(m cluster.Member) bool { return m.Addr == old }) {
			_ = l.close() // fails only if it is closed already
			delete(r.links, old)
		}
	}
	l, err := r.credentials.dial(addr)
	if err != nil {
		return nil, status.Error(codes.Unavailable, err.Error())
	}
	r.links[addr] = l
	return l, nil
}

// watch cancels ctx, and shuns the link, once the node fails a health check.
func (l *link) watch(ctx context.Context, cancel context.CancelCauseFunc) {
	for ctx.Err() == nil {
		check, done := context.WithTimeout(ctx, checkTimeout)
		_, err := grpc_health_v1.NewHealthClient(l.conn).Check(check, &grpc_health_v1.HealthCheckRequest{})
		done()
		if deadline, bounded := ctx.Deadline(); bounded && !time.Now().Before(deadline) {
			return // the caller's time ran out, not the check's
		}
		if status.Code(err) == codes.DeadlineExceeded {
			l.shunnedUntil.Store(new(time.Now().Add(shunFor)))
			cancel(errHung)
		}
		wait.Sleep(ctx, checkAfter)
	}
}

// attempt is a connection for one try at one node. It notes whether anything was sent.
type attempt struct {
	links         *Links
	addr, cluster string
	sent          atomic.Bool
	// bound, if set, may end a call early. It leaves streams alone, since they outlive the try.
	bound func(context.Context) (context.Context, context.CancelFunc)
}

func (a *attempt) Invoke(ctx context.Context, method string, request, response any, opts ...grpc.CallOption) error {
	l, err := a.links.linkTo(a.addr)
	if err != nil {
		return err
	}
	if a.bound != nil {
		var cancel context.CancelFunc
		ctx, cancel = a.bound(ctx)
		defer cancel()
	}
	ctx, cancel := context.WithCancelCause(metadata.AppendToOutgoingContext(ctx, ClusterHeader, a.cluster))
	defer cancel(nil)
	defer time.AfterFunc(checkAfter, func() { l.watch(ctx, cancel) }).Stop()

	var reached grpcpeer.Peer // stays empty unless the call was sent
	err = l.conn.Invoke(ctx, method, request, response, append(slices.Clip(opts), grpc.Peer(&reached))...)
	a.sent.CompareAndSwap(false, reached.Addr != nil)
	if err != nil && errors.Is(context.Cause(ctx), errHung) {
		return errHung
	}
	return err
}

func (a *attempt) NewStream(ctx context.Context, desc *grpc.StreamDesc, method string, opts ...grpc.CallOption) (grpc.ClientStream, error) {
	l, err := a.links.linkTo(a.addr)
	if err != nil {
		return nil, err
	}
	a.sent.Store(true)
	return l.conn.NewStream(metadata.AppendToOutgoingContext(ctx, ClusterHeader, a.cluster), desc, method, opts...)
}
