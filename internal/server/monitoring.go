package server

import (
	"net/http"

	"github.com/placer/placer/internal/access"
	"github.com/placer/placer/internal/api"
	"github.com/placer/placer/internal/page"
	"github.com/placer/placer/internal/secrets"
)

// mountMonitoring adds /metrics and the status page, behind the guard.
func (n *Node) mountMonitoring(mux *http.ServeMux) {
	routes := page.Routes(page.Config{
		Cluster: n.config.Cluster, Node: n.config.Name, Unready: n.unready,
		Placer: api.Placer{Backend: &n.backend}, Rebalance: api.Rebalance{Backend: &n.backend},
	})
	mount := func(label string, route page.Route) {
		mux.Handle(route.Pattern, n.metrics.Measure(label, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if n.credentials.guard.Allow(w, r, route.Need(r)) {
				route.Handler.ServeHTTP(w, r)
			}
		})))
	}
	for _, route := range routes {
		mount("page", route)
	}
	mount("metrics", page.Route{Pattern: "GET /metrics", Need: func(*http.Request) access.Need { return access.Need{Role: secrets.Read} }, Handler: n.metrics})
}
