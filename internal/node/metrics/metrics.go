// Package metrics gives a node's figures to Prometheus.
//
// A scrape answers from the node's memory, whatever else is broken. Figures of
// the whole cluster come from the coordinator alone. It gathers most of them every
// second anyway, and the cluster's conditions when it is scraped.
package metrics

import (
	"net/http"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/placer/placer/internal/host"
)

// latencyBuckets run from a read on a quiet cluster to a call's time-out.
var latencyBuckets = []float64{.0005, .001, .0025, .005, .01, .025, .05, .1, .25, .5, 1, 2.5, 10, 30}

// Metrics is one node's registry, since several nodes may share a process. As a
// handler it serves a scrape, to anybody. It is safe for concurrent use.
type Metrics struct {
	http.Handler
	// Limited serves a scrape that names no namespace.
	Limited http.Handler
	// Stop ends the work that scrapes have begun.
	Stop func()

	calls          calls
	requests       *prometheus.CounterVec
	requestSeconds *prometheus.HistogramVec
}

// New returns the metrics of a node that need not have joined yet.
func New(node Node) *Metrics {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	own := prometheus.WrapRegistererWith(prometheus.Labels{"cluster": node.Backend.Cluster}, registry)
	facts, stop := newFactsCache(node.gatherFacts)
	own.MustRegister(state{node, facts})
	factory := promauto.With(own)
	factory.NewGauge(prometheus.GaugeOpts{
		Name: "placer_build_info", Help: "Always 1. The label is this node's release.", ConstLabels: prometheus.Labels{"version": host.Version()},
	}).Set(1)
	return &Metrics{
		Handler: promhttp.HandlerFor(registry, promhttp.HandlerOpts{}),
		Limited: promhttp.HandlerFor(withoutNamespaces(registry), promhttp.HandlerOpts{}),
		Stop:    stop,
		calls:   newCalls(factory),
		requests: factory.NewCounterVec(prometheus.CounterOpts{
			Name: "placer_http_requests_total", Help: "HTTP requests that this node has answered.",
		}, []string{"route", "method", "code"}),
		requestSeconds: factory.NewHistogramVec(prometheus.HistogramOpts{
			Name: "placer_http_request_duration_seconds", Help: "Time to answer an HTTP request, the transfer included.", Buckets: latencyBuckets,
		}, []string{"route"}),
	}
}

// Measure counts and times next's requests. route is a label, so it must not come from a request.
func (m *Metrics) Measure(route string, next http.Handler) http.Handler {
	label := prometheus.Labels{"route": route}
	return promhttp.InstrumentHandlerDuration(m.requestSeconds.MustCurryWith(label), promhttp.InstrumentHandlerCounter(m.requests.MustCurryWith(label), next))
}
