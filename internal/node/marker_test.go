//go:build unix

package node_test

import (
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/placer/placer/internal/node"
	"github.com/placer/placer/internal/test/storeservers"
	"github.com/placer/placer/internal/test/testcluster"
)

func TestNodeJoinsAfterItsFirstMarkerHadNoAnswer(t *testing.T) {
	server := storeservers.Start(t, storeservers.Nginx)
	onward := httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: server.Addr})
	var writes atomic.Int64
	proxy := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Method == http.MethodPut && writes.Add(1) == 1 {
			panic(http.ErrAbortHandler)
		}
		onward.ServeHTTP(w, r)
	}))
	t.Cleanup(proxy.Close)

	address := strings.Replace(server.URL, server.Addr, proxy.Listener.Addr().String(), 1)
	testcluster.Start(t, 1, node.Config{Store: address, StoreCredentials: server.CredentialsFile})
	if writes.Load() < 2 {
		t.Error("the node is ready, and its store has no marker")
	}
}
