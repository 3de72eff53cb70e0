//go:build unix

package store_test

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing/iotest"

	"github.com/placer/placer/internal/objects/store"
	"github.com/placer/placer/internal/test/storeservers"
)

// fault handles a request in the proxy. server passes it on.
type fault func(w http.ResponseWriter, request *http.Request, server http.Handler)

// through returns the rig with a driver that reaches the server by way of f.
func (r rig) through(f fault) rig {
	r.Helper()
	if r.is(storeservers.Dir) {
		r.Skip("a folder is reached through no network")
	}
	server := &httputil.ReverseProxy{
		// The Host header stays, since S3 signs it.
		Rewrite:   func(p *httputil.ProxyRequest) { p.Out.URL.Scheme, p.Out.URL.Host = "http", r.server.Addr },
		Transport: &http.Transport{DisableCompression: true, DisableKeepAlives: true},
		ErrorLog:  log.New(io.Discard, "", 0),
	}
	proxy := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) {
		// With the body read first, no answer can overtake it.
		body, err := io.ReadAll(request.Body)
		if err != nil {
			return
		}
		request.Body = io.NopCloser(bytes.NewReader(body))
		request.Header.Del("Expect")
		f(w, request, server)
	}))
	r.Cleanup(proxy.Close)
	return r.at(strings.Replace(r.server.URL, r.server.Addr, proxy.Listener.Addr().String(), 1), &r.server.Credentials)
}

// answerOf passes a request on, and keeps the answer from the driver.
func answerOf(server http.Handler, request *http.Request) *httptest.ResponseRecorder {
	answer := httptest.NewRecorder()
	server.ServeHTTP(answer, request)
	return answer
}

// changes is true of the requests that change a file which is not one of the driver's drafts.
func changes(request *http.Request) bool {
	target := cmp.Or(request.Header.Get("Destination"), request.URL.Path)
	return slices.Contains([]string{http.MethodPut, "MOVE", http.MethodDelete}, request.Method) && !strings.Contains(target, "/.placer-tmp/")
}

func throttling(r rig) {
	for _, code := range []int{http.StatusTooManyRequests, http.StatusServiceUnavailable} {
		var refused sync.Map // every second request of each method gets through
		busy := r.through(func(w http.ResponseWriter, request *http.Request, server http.Handler) {
			if _, again := refused.LoadAndDelete(request.Method); !again {
				refused.Store(request.Method, true)
				w.WriteHeader(code)
			} else {
				server.ServeHTTP(w, request)
			}
		})
		body := strings.NewReader("not a/b")
		_, err := body.Seek(4, io.SeekStart)
		r.check(err, busy.store.Put(r.Context(), r.folder+"a/b", 3, body))
		busy.wantFile("a/b", "a/b")
		busy.wantListing("a/", "a/b")
		r.check(busy.delete("a/b"))
		r.wantNoFile("a/b")
	}

	var puts atomic.Int32
	busy := r.through(func(w http.ResponseWriter, request *http.Request, server http.Handler) {
		if request.Method == http.MethodPut && request.ContentLength > 0 && puts.Add(1) == 1 {
			w.WriteHeader(http.StatusServiceUnavailable)
		} else {
			server.ServeHTTP(w, request)
		}
	})
	r.want(errOutage, busy.put("streamed", "it cannot be sent again"))
	r.wantNoFile("streamed")

	closed := r.through(func(w http.ResponseWriter, _ *http.Request, _ http.Handler) {
		w.Header().Set("Retry-After", "3600")
		w.WriteHeader(http.StatusServiceUnavailable)
	})
	r.want(errOutage, append(closed.everyCall("a/b"), closed.put("a/b", "x"))...)
}

func refusals(r rig) {
	for code, kind := range map[int]error{
		http.StatusInsufficientStorage: store.ErrFull, http.StatusForbidden: store.ErrRefused,
		http.StatusRequestEntityTooLarge: store.ErrRefused, http.StatusTemporaryRedirect: store.ErrRefused,
		http.StatusInternalServerError: errOutage,
		http.StatusBadGateway:          store.ErrUnanswered, http.StatusGatewayTimeout: store.ErrUnanswered,
	} {
		var sent atomic.Int32
		refusing := r.through(func(w http.ResponseWriter, request *http.Request, server http.Handler) {
			if !changes(request) {
				server.ServeHTTP(w, request)
				return
			}
			sent.Add(1)
			w.Header().Set("Location", "/elsewhere")
			w.WriteHeader(code)
		})
		r.check(r.put("file", "kept"))
		err := refusing.store.Put(r.Context(), r.folder+"file", 3, strings.NewReader("new"))
		r.want(kind, err, refusing.delete("file"))
		if sent.Load() != 2 {
			r.Errorf("after %d, two changes took %d requests", code, sent.Load())
		}
		if err != nil && (!strings.HasPrefix(err.Error(), `put "refusals/file": `) || !strings.Contains(err.Error(), http.StatusText(code))) {
			r.Errorf("%q lacks the operation, the file or the status", err)
		}
	}
}

func noAnswer(r rig) {
	for _, hangsUp := range []bool{true, false} {
		var sent atomic.Int32
		var giveUp atomic.Value
		silent := r.through(func(w http.ResponseWriter, request *http.Request, server http.Handler) {
			if !changes(request) {
				server.ServeHTTP(w, request)
				return
			}
			sent.Add(1)
			answerOf(server, request)
			if !hangsUp {
				giveUp.Load().(context.CancelFunc)()
				<-request.Context().Done()
			}
			panic(http.ErrAbortHandler)
		})
		impatient := func() context.Context {
			ctx, cancel := context.WithCancel(r.Context())
			giveUp.Store(cancel)
			return ctx
		}
		for _, content := range []string{"", "it arrives"} {
			silent.wantNoFile("file") // this leaves a connection, on which net/http repeats some requests
			r.want(store.ErrUnanswered, silent.store.Put(impatient(), r.folder+"file", uint64(len(content)), strings.NewReader(content)))
			silent.wantFile("file", content)
			r.want(store.ErrUnanswered, silent.store.Delete(impatient(), r.folder+"file"))
		}
		r.wantNoFile("file")
		if sent.Load() != 4 {
			r.Errorf("four changes took %d requests", sent.Load())
		}
	}
}

func brokenAnswers(r rig) {
	content := noiseOf(1 << 20)
	// With its length left out, only the content shows that an answer is short.
	for _, keepsLength := range []bool{true, false} {
		cutting := r.through(func(w http.ResponseWriter, request *http.Request, server http.Handler) {
			answer := answerOf(server, request)
			for name, values := range answer.Header() {
				w.Header()[name] = values
			}
			body := answer.Body.Bytes()
			if request.Method == http.MethodGet || request.Header.Get("Depth") == "1" {
				body = body[:len(body)*9/10]
				if !keepsLength {
					w.Header().Del("Content-Length")
				}
			}
			w.WriteHeader(answer.Code)
			_, _ = w.Write(body)
		})
		r.check(r.put("file", content))
		_, _, err := cutting.get("file", 1000, 500_000)
		r.want(errOutage, err, cutting.getError("file"))
		if errors.Is(err, io.EOF) {
			r.Errorf("%q passes for the end of the file", err)
		}
		if r.canList() {
			r.want(errOutage, cutting.listError())
		}
	}
	empty := r.through(func(w http.ResponseWriter, request *http.Request, _ http.Handler) {
		if request.Method == "PROPFIND" {
			w.WriteHeader(http.StatusMultiStatus)
		}
	})
	r.want(errOutage, empty.listError())
}

func ignoredRanges(r rig) {
	if r.isS3() {
		r.Skip("S3 signs the range")
	}
	ranges(r.through(func(w http.ResponseWriter, request *http.Request, server http.Handler) {
		request.Header.Del("Range")
		server.ServeHTTP(w, request)
	}))
}

// parts is about S3's uploads in parts, which no failure may leave behind.
func parts(r rig) {
	if !r.isS3() {
		r.Skip("only S3 takes a file in parts")
	}
	const size = 64<<20 + 10
	var aborted, throttled atomic.Int32
	watched := r.through(func(w http.ResponseWriter, request *http.Request, server http.Handler) {
		query := request.URL.Query()
		switch {
		case request.Method == http.MethodDelete && query.Has("uploadId"):
			answer := answerOf(server, request)
			if answer.Code == http.StatusNoContent {
				aborted.Add(1)
			}
			w.WriteHeader(answer.Code)
		case query.Get("partNumber") == "2" && throttled.Add(1) == 1:
			w.WriteHeader(http.StatusServiceUnavailable)
		case request.Method == http.MethodPost && query.Has("uploadId"):
			answerOf(server, request) // and the driver gets a 200 with no result
		default:
			server.ServeHTTP(w, request)
		}
	})
	errBroken := errors.New("the source is broken")
	err := watched.store.Put(r.Context(), r.folder+"file", size, io.MultiReader(once("begun"), iotest.ErrReader(errBroken)))
	r.want(errOutage, err)
	if !errors.Is(err, errBroken) || aborted.Load() != 1 {
		r.Errorf("a broken body gives %v, and %d uploads were aborted", err, aborted.Load())
	}
	r.wantNoFile("file")

	content := noiseOf(size)
	r.want(store.ErrUnanswered, watched.store.Put(r.Context(), r.folder+"file", size, strings.NewReader(content)))
	if got, total, err := r.get("file", size-20, 0); got != content[size-20:] || total != size || throttled.Load() != 2 {
		r.Errorf("after %d attempts at the last part, the file ends with %q, and has size %d, %v", throttled.Load(), got, total, err)
	}
}
