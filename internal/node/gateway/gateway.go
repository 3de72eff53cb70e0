// Package gateway serves objects over HTTP: plainly under /objects/,
// and as restic's REST backend under /restic/. It is a client of its own node.
package gateway

import (
	"cmp"
	"net/http"
	"time"

	"github.com/placer/placer/client"
	"github.com/placer/placer/placement"
)

const (
	defaultStallTimeout = 30 * time.Second
	// defaultMaxRequests bounds memory: a request buffers a little over 1 MiB.
	defaultMaxRequests = 512
)

// Options changes how a [Gateway] behaves. The zero value is usable.
type Options struct {
	// AppendOnly refuses to delete anything but locks from restic repositories.
	AppendOnly bool
	// Hosts, unless nil, has the only names by which the node may be called,
	// besides IP addresses and localhost. A node on loopback needs that, as any
	// web site can point a name of its own there.
	Hosts []string
	// Allow, if not nil, is asked before every route. If it says no, it has answered.
	Allow func(w http.ResponseWriter, r *http.Request, namespace placement.Namespace, access Access) bool
	// Unready, if not nil, returns why the node takes no writes just now.
	Unready func() error
	// HasStores, if not nil, reports whether any node has an attached store, so that external objects are served too.
	HasStores func() bool
	// StallTimeout is how long a client may take over each 64 KiB, either way.
	StallTimeout time.Duration
	// MaxRequests is how many may be served at once.
	MaxRequests int
}

// Gateway is the handler for the paths that [Serves] accepts. It must not sit
// behind an [http.ServeMux], which would rewrite keys such as "a//b".
type Gateway struct {
	client    *client.Client
	options   Options
	busy      chan struct{}
	unwritten unwrittenNotes
}

// New returns a gateway to the cluster behind c.
func New(c *client.Client, o Options) *Gateway {
	o.StallTimeout = cmp.Or(o.StallTimeout, defaultStallTimeout)
	return &Gateway{
		client: c, options: o, busy: make(chan struct{}, cmp.Or(o.MaxRequests, defaultMaxRequests)),
		unwritten: unwrittenNotes{counts: map[target]int{}},
	}
}

// exchange is one request, what it is about, and its answer.
type exchange struct {
	w *pacedWriter
	r *http.Request
	target
}

// ServeHTTP implements [http.Handler].
func (g *Gateway) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	x := &exchange{w: pace(w, r, g.options.StallTimeout), r: r}
	defer x.w.finish()
	forbidRunning(w.Header())
	if err := g.serve(x); err != nil {
		x.fail(err)
	}
}

func (g *Gateway) serve(x *exchange) error {
	route, target, err := resolve(x.r)
	if err != nil {
		return err
	}
	x.target = target
	if err := g.checkBrowser(x.r, route.access); err != nil {
		return err
	}
	if g.options.Allow != nil && !g.options.Allow(x.w, x.r, x.namespace, route.access) {
		return nil
	}
	if g.options.AppendOnly && route.access == Delete && IsRepository(x.namespace) {
		return refuse(http.StatusForbidden, "this node keeps restic repositories append-only")
	}
	if err := g.takeSlot(route.access); err != nil {
		if x.resource == resticFile && route.access == Write {
			g.unwritten.add(x.target, 1) // restic tidies up after a refused POST too
		}
		return err
	}
	defer func() { <-g.busy }()
	return route.serve(g, x)
}

// takeSlot counts a request in g.busy, unless the node cannot serve it just now.
func (g *Gateway) takeSlot(access Access) error {
	if g.options.Unready != nil && access != Read { // the disks may still answer a read
		if err := g.options.Unready(); err != nil {
			return refuse(http.StatusServiceUnavailable, "%v", err)
		}
	}
	select {
	case g.busy <- struct{}{}:
		return nil
	default:
		return refuse(http.StatusServiceUnavailable, "this node is serving %d requests already", cap(g.busy))
	}
}
