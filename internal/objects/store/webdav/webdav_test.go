package webdav

import (
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/placer/placer/internal/objects/store"
)

// The contract's test runs on real servers. These tests are for answers that those cannot be made to give.

func serve(t *testing.T, handler http.HandlerFunc) *Store {
	server := httptest.NewServer(handler)
	t.Cleanup(server.Close)
	return New(&url.URL{Scheme: "http", Host: server.Listener.Addr().String(), Path: "/top/"}, nil)
}

func response(href, properties string) string {
	return "<d:response><d:href>" + href + "</d:href><d:propstat><d:prop>" + properties + "</d:prop><d:status>HTTP/1.1 200 OK</d:status></d:propstat></d:response>"
}

func folder(href string) string {
	return response(href, "<d:resourcetype><d:collection/></d:resourcetype>")
}

func file(href string) string { return response(href, "<d:getcontentlength>4</d:getcontentlength>") }

func multistatus(responses string) string {
	return `<?xml version="1.0"?>` + "\n" + `<d:multistatus xmlns:d="DAV:">` + responses + "</d:multistatus>\n"
}

func answer(w http.ResponseWriter, document string) {
	w.WriteHeader(http.StatusMultiStatus)
	_, _ = io.WriteString(w, document)
}

func list(t *testing.T, s *Store) (names string, err error) {
	for f, err := range s.List(t.Context(), "") {
		if err != nil {
			return names, err
		}
		names += f.Name
	}
	return names, nil
}

func TestListingsInEveryStyle(t *testing.T) {
	for href, want := range map[string]string{
		"/top/a%20b+c": "a b+c", "https://elsewhere:8443/top/a": "a", "/%74op/%c3%a9": "é", "a%3Ab": "a:b", "./a": "a",
		"/top/a?b#c": "a?b#c", "/top/100%": "100%", "/top/a&amp;b ": "a&b ",
	} {
		gone := "<d:response><d:href>/top/gone</d:href><d:status>HTTP/1.1 404 Not Found</d:status></d:response>"
		s := serve(t, func(w http.ResponseWriter, _ *http.Request) { answer(w, multistatus(folder("/top")+gone+file(href))) })
		if got, err := list(t, s); got != want || err != nil {
			t.Errorf("%q is listed as %q, %v; want %q", href, got, err, want)
		}
	}
}

func TestADoubtfulListingIsAnError(t *testing.T) {
	top := folder("/top/")
	for name, document := range map[string]string{
		"cut between files": strings.TrimSuffix(multistatus(top+file("/top/a")), "</d:multistatus>\n"),
		"no resource":       multistatus(""),
		"a web page":        "<html></html>",
		"another path":      multistatus(top + file("/topmost/a")),
		"a way out":         multistatus(top + folder("/top/../")),
		"no size":           multistatus(top + response("/top/a", "")),
	} {
		if got, err := list(t, serve(t, func(w http.ResponseWriter, _ *http.Request) { answer(w, document) })); err == nil {
			t.Errorf("%s lists %q", name, got)
		}
	}
}

func TestAListingThatTheServerGivesUpIsAskedForAgain(t *testing.T) {
	var requests atomic.Int32
	s := serve(t, func(w http.ResponseWriter, _ *http.Request) {
		switch requests.Add(1) {
		case 1:
			w.WriteHeader(http.StatusInternalServerError)
		case 2:
			answer(w, multistatus(folder("/top/")+file("/top/b"))+"Internal Server Error")
		default:
			answer(w, multistatus(folder("/top/")+file("/top/a")))
		}
	})
	if got, err := list(t, s); got != "a" || err != nil {
		t.Errorf("listed %q, %v", got, err)
	}
}

func TestAFileThatRcloneCannotReadIsNotMissing(t *testing.T) {
	s := serve(t, func(w http.ResponseWriter, r *http.Request) {
		switch {
		case r.URL.Path == "/top/":
			answer(w, multistatus(folder("/top/")))
		case r.Method == "PROPFIND":
			w.WriteHeader(http.StatusMethodNotAllowed)
		default:
			w.WriteHeader(http.StatusNotFound)
		}
	})
	if _, _, err := s.Get(t.Context(), "a", 0, 0); err == nil || errors.Is(err, store.ErrNotExist) || errors.Is(err, store.ErrRefused) {
		t.Errorf("got %v, want an outage", err)
	}
}

func TestAnIndexPageIsNoFile(t *testing.T) {
	s := serve(t, func(w http.ResponseWriter, r *http.Request) {
		if r.Method == "PROPFIND" {
			answer(w, multistatus(folder(r.URL.Path)))
		} else {
			_, _ = io.WriteString(w, "<html>Index of a</html>")
		}
	})
	if _, _, err := s.Get(t.Context(), "a", 0, 0); !errors.Is(err, store.ErrNotExist) {
		t.Errorf("got %v", err)
	}
}

func TestAServerWithoutFoldersHasNoTopToLose(t *testing.T) {
	s := serve(t, func(w http.ResponseWriter, r *http.Request) {
		if r.Method == "PROPFIND" {
			w.WriteHeader(http.StatusNotImplemented)
		} else {
			w.WriteHeader(http.StatusNotFound)
		}
	})
	if _, err := s.Stat(t.Context(), "a"); !errors.Is(err, store.ErrNotExist) {
		t.Errorf("got %v", err)
	}
}

func TestQuota(t *testing.T) {
	for free, want := range map[string]store.Space{"30": {Total: 100, Free: 30}, "0": {Total: 70}, "-3": {}, "": {}} {
		s := serve(t, func(w http.ResponseWriter, _ *http.Request) {
			answer(w, multistatus(response("/top/", "<d:quota-used-bytes>70</d:quota-used-bytes><d:quota-available-bytes>"+free+"</d:quota-available-bytes>")))
		})
		if got, err := s.Space(t.Context()); got != want || errors.Is(err, errors.ErrUnsupported) != (want == store.Space{}) {
			t.Errorf("%q free gives %+v, %v", free, got, err)
		}
	}
}
