// Package page serves the status page. It is rendered here, and its forms are
// plain links; the one script only fetches the parts that change.
package page

import (
	"bytes"
	"cmp"
	"context"
	"embed"
	"html/template"
	"net/http"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/placer/placer/internal/auth"
	"github.com/placer/placer/internal/auth/secrets"
	"github.com/placer/placer/internal/host"
	"github.com/placer/placer/internal/rpc"
	"github.com/placer/placer/placement"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

const (
	// answerTimeout is how long a cluster may take before the page calls it unavailable.
	answerTimeout = 5 * time.Second
	// planTimeout bounds what needs the planner.
	planTimeout = 45 * time.Second

	policy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
		"form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
)

var (
	//go:embed assets templates
	files     embed.FS
	templates = template.Must(template.New("").Funcs(words).ParseFS(files, "templates/*.html"))
)

// Config is what the page needs of its node.
type Config struct {
	Cluster, Node string
	Placer        placerv1.PlacerServiceServer
	Rebalance     placerv1.RebalanceServiceServer
	// Unready returns why the services must not be called, or nil.
	Unready func() error
}

// Route is one of the page's handlers. It checks no credentials: whoever mounts it must.
type Route struct {
	// Pattern is for an http.ServeMux.
	Pattern string
	Need    func(*http.Request) auth.Need
	Handler http.Handler
}

type page struct {
	Config
	progress progressCache
	// forecasting is held by the one forecast that may run, since each reads every record.
	forecasting chan struct{}
}

// Routes returns the page. None of them changes anything.
func Routes(config Config) []Route {
	p := &page{Config: config, progress: progressCache{turn: make(chan struct{}, 1)}, forecasting: make(chan struct{}, 1)}
	read := func(*http.Request) auth.Need { return auth.Need{Role: secrets.Read} }
	readAll := func(*http.Request) auth.Need { return auth.Need{Role: secrets.Read, Everywhere: true} }
	readNamespace := func(r *http.Request) auth.Need {
		return auth.Need{Role: secrets.Read, Namespace: placement.Namespace(namespaceOf(r))}
	}
	return []Route{
		{"GET /{$}", read, confined(p.serveHome)},
		{"GET /key", readNamespace, confined(p.serveKey)},
		{"GET /forecast", readAll, confined(p.serveForecast)},
		{"GET /live/status", read, confined(p.serveStatus)},
		{"GET /live/progress", readAll, confined(p.serveProgress)},
		{"GET /assets/{file}", read, confined(serveAsset)},
	}
}

func namespaceOf(r *http.Request) string {
	return cmp.Or(r.URL.Query().Get("namespace"), string(placement.DefaultNamespace))
}

func confined(next http.HandlerFunc) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		h := w.Header()
		h.Set("Content-Security-Policy", policy)
		h.Set("X-Content-Type-Options", "nosniff")
		h.Set("Referrer-Policy", "no-referrer")
		h.Set("Cache-Control", "no-store")
		next(w, r)
	})
}

func serveAsset(w http.ResponseWriter, r *http.Request) {
	http.ServeFileFS(w, r, files, "assets/"+r.PathValue("file"))
}

// document is the whole page.
type document struct {
	Cluster, Node, Version string
	Overview               *overview
	Search                 search
	Forecast               forecast
}

func (p *page) document(ctx context.Context) *document {
	d := &document{Cluster: p.Cluster, Node: p.Node, Version: host.Version()}
	s, err := ask(ctx, p, answerTimeout, p.Placer.GetStatus, &placerv1.GetStatusRequest{})
	if err != nil {
		d.Overview = unavailable(err)
	} else {
		d.Overview = newOverview(s)
	}
	return d
}

func (p *page) serveHome(w http.ResponseWriter, r *http.Request) {
	d := p.document(r.Context())
	render(w, "page", d, d.Overview.err)
}

func (p *page) serveStatus(w http.ResponseWriter, r *http.Request) {
	d := p.document(r.Context())
	render(w, "status", d.Overview, d.Overview.err)
}

// ask makes a call on this node, and gives its error a gRPC code.
func ask[In, Out any](ctx context.Context, p *page, timeout time.Duration, call func(context.Context, In) (Out, error), in In) (out Out, err error) {
	if err = p.Unready(); err == nil {
		ctx, cancel := context.WithTimeout(ctx, timeout)
		defer cancel()
		out, err = call(ctx, in)
	}
	return out, rpc.Status(err)
}

// render sends a template, under the code of the failure that it tells of, if any.
func render(w http.ResponseWriter, name string, data any, failure error) {
	var body bytes.Buffer
	if err := templates.ExecuteTemplate(&body, name, data); err != nil {
		http.Error(w, err.Error(), http.StatusInternalServerError)
		return
	}
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	switch status.Code(failure) {
	case codes.OK:
	case codes.InvalidArgument:
		w.WriteHeader(http.StatusBadRequest)
	default:
		w.WriteHeader(http.StatusServiceUnavailable)
	}
	_, _ = body.WriteTo(w) // a browser that has gone needs no answer
}
