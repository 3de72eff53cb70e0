// Package webdav is the store on an HTTP server that takes PUT, GET, HEAD and
// DELETE. It uses WebDAV's MKCOL, MOVE and PROPFIND where the server has them.
package webdav

import (
	"context"
	"io"
	"net/http"
	"net/url"
	"sync/atomic"

	"github.com/placer/placer/internal/format/storepath"
	"github.com/placer/placer/internal/objects/store"
	"github.com/placer/placer/internal/objects/store/web"
)

// Store is a [store.Store].
type Store struct {
	base        *url.URL
	credentials func() store.Credentials
	client      *web.Client

	// plain is set while the server is known to have no PROPFIND.
	plain atomic.Bool
	// topSeen is set once the server has shown that the top folder exists.
	topSeen  atomic.Bool
	folders  folderSet
	renaming renaming
	// habits is nil until an unusual name makes them matter.
	habits atomic.Pointer[habits]
}

// New returns the store at base, whose path ends with a slash. credentials may be nil.
func New(base *url.URL, credentials func() store.Credentials) *Store {
	return &Store{base: base, credentials: credentials, client: web.NewClient()}
}

// URL implements [store.Store].
func (s *Store) URL() string { return s.base.String() }

// Close implements [store.Store].
func (s *Store) Close() error { return s.client.Close() }

type request struct {
	method, name string
	// header leaves out those whose value is empty.
	header map[string]string
	body   io.Reader
	size   uint64
}

// send makes one attempt. Any answer but a 2xx is a [web.Status].
func (s *Store) send(ctx context.Context, r request) (*http.Response, error) {
	if r.size == 0 {
		r.body = nil // or net/http would send it in chunks
	}
	out, err := http.NewRequestWithContext(ctx, r.method, s.URL()+storepath.Escape(r.name), r.body)
	if err != nil {
		return nil, err
	}
	out.ContentLength = int64(r.size)
	out.Header.Set("Accept-Encoding", "identity")
	for name, value := range r.header {
		if value != "" {
			out.Header.Set(name, value)
		}
	}
	if r.method != http.MethodPut && r.method != methodMove && r.method != http.MethodDelete {
		// This is not sent. It lets net/http repeat the request if an idle connection turns out to be closed.
		out.Header["Idempotency-Key"] = nil
	}
	if s.credentials != nil {
		if c := s.credentials(); c != (store.Credentials{}) {
			out.SetBasicAuth(c.User, c.Secret)
		}
	}
	response, err := s.client.Do(out)
	if err != nil {
		return nil, err
	}
	if response.StatusCode/100 != 2 {
		web.Discard(response.Body)
		return nil, web.NewStatus(response)
	}
	return response, nil
}

// ask sends a request that is safe to repeat, and whose answer has no body that matters.
func (s *Store) ask(ctx context.Context, method, name string) (*http.Response, error) {
	response, err := web.Retry(ctx, func() (*http.Response, error) { return s.send(ctx, request{method: method, name: name}) })
	if err == nil {
		web.Discard(response.Body)
	}
	return response, err
}
