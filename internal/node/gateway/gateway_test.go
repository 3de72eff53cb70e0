package gateway_test

import (
	"bytes"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/node"
	"github.com/placer/placer/internal/node/gateway"
	"github.com/placer/placer/internal/test/testcluster"
	"github.com/placer/placer/placement"
)

// site is a gateway to a real cluster.
type site struct {
	*testing.T
	client *client.Client
	addr   string
}

func TestGateway(t *testing.T) {
	c := testcluster.Start(t, 1, node.Config{Capacity: 64 << 20}).Client()
	for name, test := range map[string]func(site){
		"objects": testObjects, "ranges": testRanges, "conditions": testConditions, "bad requests": testBadRequests,
		"browsers": testBrowsers, "old notes": testOldNotes, "append-only": testAppendOnly,
		"broken uploads": testBrokenUploads, "slow clients": testSlowClients, "neighbours": testNeighbours,
		"restic": func(s site) { testRestic(s, "r/") }, "nested restic": func(s site) { testRestic(s, "outer/inner/") },
	} {
		t.Run(name, func(t *testing.T) { test(site{T: t, client: c}.with(gateway.Options{Hosts: []string{"box"}})) })
	}
}

func (s site) with(o gateway.Options) site {
	web := httptest.NewServer(gateway.New(s.client, o))
	s.Cleanup(web.Close)
	s.addr = web.Listener.Addr().String()
	return s
}

type answer struct {
	code   int
	header http.Header
	body   string
}

// send takes "METHOD PATH", and headers as "Name: value".
func (s site) send(line string, body io.Reader, headers ...string) answer {
	s.Helper()
	method, path, _ := strings.Cut(line, " ")
	request, err := http.NewRequestWithContext(s.Context(), method, "http://"+s.addr+path, body)
	if err != nil {
		s.Fatal(err)
	}
	for _, header := range headers {
		name, value, _ := strings.Cut(header, ": ")
		if request.Header.Add(name, value); name == "Host" {
			request.Host = value
		}
	}
	response, err := (&http.Transport{DisableKeepAlives: true}).RoundTrip(request)
	if err != nil {
		s.Fatalf("%s: %v", line, err)
	}
	defer func() { _ = response.Body.Close() }()
	data, err := io.ReadAll(response.Body)
	if err != nil {
		s.Fatalf("%s: %v", line, err)
	}
	return answer{response.StatusCode, response.Header, string(data)}
}

func (s site) want(code int, line, body string, headers ...string) answer {
	s.Helper()
	got := s.send(line, strings.NewReader(body), headers...)
	if got.code != code {
		s.Errorf("%.100s %q: want %d, got %d %.200q", line, headers, code, got.code, got.body)
	}
	return got
}

func (s site) holds(path, content string) {
	s.Helper()
	if got := s.want(200, "GET "+path, ""); got.body != content {
		s.Errorf("%s holds %.50q, not %.50q", path, got.body, content)
	}
}

func noise(n int) string {
	data := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data) // it cannot fail
	return string(data)
}

func digest(content string) string { return fmt.Sprintf("%x", sha256.Sum256([]byte(content))) }

func tag(content string) string { return `"` + digest(content) + `"` }

func testObjects(s site) {
	for _, content := range []string{"", "small", noise(3 << 20)} {
		const path = "/objects/plain/a"
		s.want(404, "GET "+path, "")
		unknownLength := struct{ io.Reader }{strings.NewReader(content)}
		if got := s.send("PUT "+path, unknownLength); got.code != 201 || got.header.Get("ETag") != tag(content) {
			s.Errorf("a put of unknown length gave %v", got)
		}
		s.want(200, "PUT "+path, content)
		s.want(409, "PUT "+path, content+"!")
		s.holds(path, content)
		if h := s.want(200, "HEAD "+path, "").header; h.Get("Content-Length") != fmt.Sprint(len(content)) || h.Get("ETag") != tag(content) {
			s.Errorf("HEAD gave %v", h)
		}
		s.want(204, "DELETE "+path, "")
		s.want(404, "DELETE "+path, "")
		s.want(404, "HEAD "+path, "")
	}
	sum := sha256.Sum256([]byte("a"))
	announced := "Content-Digest: sha-512=:AAAA:, sha-256=:" + base64.StdEncoding.EncodeToString(sum[:]) + ":"
	s.want(400, "PUT /objects/plain/b", "b", announced)
	s.want(201, "PUT /objects/plain/b", "a", announced)

	huge := make([]byte, 65<<20)
	sum = sha256.Sum256(huge)
	if got := s.send("PUT /objects/plain/huge", bytes.NewReader(huge), "Content-Digest: sha-256=:"+base64.StdEncoding.EncodeToString(sum[:])+":"); got.code != 507 {
		s.Errorf("more than the cluster holds gave %v", got)
	}
}

func testRanges(s site) {
	const path, content = "/objects/ranges/a", "0123456789"
	s.want(201, "PUT "+path, content)
	for spec, want := range map[string][2]string{
		"bytes=0-": {content, "bytes 0-9/10"}, "bytes=2-4": {"234", "bytes 2-4/10"}, "bytes=9-9": {"9", "bytes 9-9/10"},
		"bytes=-3": {"789", "bytes 7-9/10"}, "bytes=-30": {content, "bytes 0-9/10"}, "bytes=8-99999999999999999999999": {"89", "bytes 8-9/10"},
	} {
		if got := s.want(206, "GET "+path, "", "Range: "+spec); got.body != want[0] || got.header.Get("Content-Range") != want[1] {
			s.Errorf("%s gave %v", spec, got)
		}
	}
	for _, spec := range []string{"bytes=4-2", "bytes=-", "bytes=0-1,3-4", "lines=1-2", "bytes=x-", "bytes=1"} {
		if got := s.want(200, "GET "+path, "", "Range: "+spec); got.body != content {
			s.Errorf("%s gave %v", spec, got)
		}
	}
	for _, spec := range []string{"bytes=10-", "bytes=-0", "bytes=99999999999999999999999-"} {
		if got := s.want(416, "GET "+path, "", "Range: "+spec); got.header.Get("Content-Range") != "bytes */10" {
			s.Errorf("%s gave %v", spec, got)
		}
	}
	s.want(206, "GET "+path, "", "Range: bytes=1-", "If-Range: "+tag(content))
	s.want(200, "GET "+path, "", "Range: bytes=1-", "If-Range: "+tag("other"))
	s.want(201, "PUT /objects/ranges/empty", "")
	s.want(200, "GET /objects/ranges/empty", "", "Range: bytes=0-")
	large := noise(3 << 20)
	s.want(201, "PUT /objects/ranges/large", large)
	if s.want(206, "GET /objects/ranges/large", "", "Range: bytes=1000001-2500000").body != large[1000001:2500001] {
		s.Error("a range of a large object has other bytes")
	}
}

func testConditions(s site) {
	const path = "/objects/conditions/a"
	s.want(412, "PUT "+path, "a", "If-Match: *")
	s.want(201, "PUT "+path, "a", "If-None-Match: *")
	s.want(412, "PUT "+path, "a", "If-None-Match: *")
	s.want(412, "PUT "+path, "b", "If-None-Match: *")
	s.want(304, "GET "+path, "", "If-None-Match: "+tag("b")+", W/"+tag("a"))
	s.want(304, "HEAD "+path, "", "If-None-Match: *")
	s.want(200, "GET "+path, "", "If-None-Match: "+tag("b"), "If-Match: "+tag("a"))
	s.want(412, "GET "+path, "", "If-Match: W/"+tag("a"))
	s.want(412, "DELETE "+path, "", "If-Match: "+tag("b"))
	s.holds(path, "a")
	s.want(204, "DELETE "+path, "", "If-Match: "+tag("a"))
}

func testBadRequests(s site) {
	if _, err := s.client.Place(s.Context(), "external", []client.Object{{Key: "a", Size: 1}}); err != nil {
		s.Fatal(err)
	}
	for line, cause := range map[string]string{
		"PUT /objects/ns/": "key is empty", "PUT /objects//a": "namespace is empty", "PUT /objects/a%2Fb/c": `may not contain "/"`,
		"PUT /objects/ns/a%0Ab": "control character", "PUT /objects/ns/%FF": "UTF-8", "PUT /objects/ns/a?b": "%3F",
		"PUT /objects/ns/" + strings.Repeat("k", 1025): "1024", "PUT /objects/external/b": "external", "DELETE /objects/external/a": "external",
		"GET /restic/": "REPO is missing", "GET /restic/a/b/c/keys/": "one level deep", "POST /restic/a/data/../config": "64 hex digits", "POST /restic/a/": "create=true",
		"POST /restic/a/b/c/?create=true": "one level deep", "GET /restic/a//config": `SUB may not be ""`, "GET /restic/a/../config": `SUB may not be ".."`,
		"GET /restic/a/b%0A/config": "control character", "GET /restic/a/" + strings.Repeat("b", 256) + "/config": "255",
		"POST /restic/a/data/?create=true": "cannot name", "POST /restic/a/config/?create=true": "cannot name", "GET /restic/a/locks/config": "cannot name",
	} {
		code := 400
		if strings.HasPrefix(line, "GET /restic/") {
			code = 403 // or restic would try again
		}
		if got := s.want(code, line, "x"); !strings.Contains(got.body, cause) {
			s.Errorf("%.50s: want %q, got %q", line, cause, got.body)
		}
	}
	s.want(400, "PUT /objects/ns/a", "x", "Content-Range: bytes 0-0/2")
	s.want(400, "PUT /objects/ns/a", "x", "Content-Digest: sha-256=:AAAA:")
	s.want(405, "DELETE /restic/a/", "")
	if got := s.want(405, "POST /objects/ns/a", "x").header.Get("Allow"); got != "DELETE, GET, HEAD, PUT" {
		s.Errorf("Allow is %q", got)
	}
}

func testBrowsers(s site) {
	const path = "/objects/browsers/a"
	s.want(201, "PUT "+path, "a")
	for _, header := range []string{"Origin: http://page.example", "Origin: null", "Origin: http://" + s.addr, "Sec-Fetch-Site: cross-site", "Host: page.example"} {
		for _, line := range []string{"PUT " + path + "2", "DELETE " + path, "POST /restic/browsers/config"} {
			s.want(403, line, "b", header)
		}
	}
	s.want(403, "GET "+path, "", "Host: page.example:7402")
	for _, header := range []string{"Sec-Fetch-Site: none", "Host: localhost:1", "Host: BOX", "Host: [::1]:1"} {
		s.want(200, "GET "+path, "", header)
	}
	s.with(gateway.Options{}).want(200, "GET "+path, "", "Host: storage.example")
	if h := s.want(405, "OPTIONS "+path, "", "Origin: http://page.example").header; h["Access-Control-Allow-Origin"] != nil {
		s.Errorf("a preflight gave %v", h)
	}
	s.want(404, "GET /restic/browsers/config", "")
}

func testRestic(s site, name string) {
	const v2 = "application/vnd.x.restic.rest.v2"
	repo := "/restic/" + name
	s.want(200, "POST "+repo+"?create=true", "")
	s.holds(repo+"data/", "[]\n")
	pack := noise(2 << 20)
	path := repo + "data/" + digest(pack)
	s.want(400, "POST "+path, pack+"!")
	s.want(400, "POST "+repo+"data/"+strings.Repeat("0", 64), "a")
	s.want(200, "DELETE "+path, "")
	s.want(200, "POST "+path, pack)
	s.want(200, "POST "+path, pack)
	s.holds("/objects/restic."+name+"data/"+digest(pack), pack)
	s.want(200, "POST "+repo+"data/"+digest("a"), "a")
	s.want(200, "POST "+repo+"keys/"+digest("a"), "a")
	s.holds(repo+"keys/", `["`+digest("a")+"\"]\n")
	s.want(200, "DELETE "+repo+"data/"+digest("a"), "")
	got := s.want(200, "GET "+repo+"data/", "", "Accept: "+v2)
	if got.body != fmt.Sprintf(`[{"name":%q,"size":%d}]`+"\n", digest(pack), len(pack)) || got.header.Get("Content-Type") != v2 {
		s.Errorf("the listing is %v", got)
	}

	// The repeated POST of the pack means that a DELETE may be on its way. One that is meant comes again.
	s.want(409, "DELETE "+path, "")
	s.holds(path, pack)
	s.want(200, "DELETE "+path, "")
	s.want(404, "GET "+path, "")

	// A second "restic init" is stopped, or else tidies up after its failed POST.
	s.want(200, "POST "+repo+"config", "first")
	s.want(409, "POST "+repo+"?create=true", "")
	s.want(403, "POST "+repo+"config", "second")
	s.want(403, "DELETE "+repo+"config", "")
	s.holds(repo+"config", "first")
	// Each failed POST spares the config once, even beside a backup's lock.
	lock := repo + "locks/" + digest("a")
	s.want(200, "POST "+lock, "a")
	s.want(403, "POST "+repo+"config", "second")
	s.want(403, "POST "+repo+"config", "third")
	s.with(gateway.Options{}).want(409, "DELETE "+repo+"config", "")
	s.want(409, "DELETE "+repo+"config", "")
	s.holds(repo+"config", "first")
	// "restic migrate" replaces the config, under a lock.
	s.want(200, "DELETE "+repo+"config", "")
	s.want(200, "POST "+repo+"config", "second")
	s.want(200, "DELETE "+lock, "")

	// A node turns a POST away, and is ready by the time of the DELETE.
	var asked atomic.Int32
	s = s.with(gateway.Options{Unready: func() error {
		if asked.Add(1) == 1 {
			return io.ErrNoProgress
		}
		return nil
	}})
	s.want(503, "POST "+repo+"config", "third")
	s.want(403, "DELETE "+repo+"config", "")
	s.holds(repo+"config", "second")
}

func testAppendOnly(s site) {
	s = s.with(gateway.Options{AppendOnly: true})
	for _, path := range []string{"config", "data/" + digest("a"), "snapshots/" + digest("a"), "sub/config", "sub/data/" + digest("a")} {
		s.want(200, "POST /restic/kept/"+path, "a")
		s.want(403, "DELETE /restic/kept/"+path, "")
		s.want(403, "DELETE /objects/restic.kept/"+path, "")
		s.holds("/restic/kept/"+path, "a")
	}
	lock := "/restic/kept/locks/" + digest("a")
	s.want(200, "POST "+lock, "a")
	s.want(200, "DELETE "+lock, "")
	s.want(404, "GET "+lock, "")
	s.want(201, "PUT /objects/kept/a", "a")
	s.want(204, "DELETE /objects/kept/a", "")
}

func TestAllowIsAskedBeforeEveryRoute(t *testing.T) {
	type need struct {
		namespace placement.Namespace
		access    gateway.Access
	}
	for line, want := range map[string]need{
		"HEAD /objects/a/../b/c": {"a", gateway.Read}, "PUT /%6Fbjects/%61/b": {"a", gateway.Write}, "DELETE /objects/a/b": {"a", gateway.Delete},
		"GET /restic/a/keys/": {"restic.a", gateway.Read}, "POST /restic/a?create=true": {"restic.a", gateway.Write},
		"DELETE /restic/a/config": {"restic.a", gateway.Delete}, "DELETE /restic/a/locks/" + digest(""): {"restic.a", gateway.Write},
		"DELETE /restic/a/b/config": {"restic.a", gateway.Delete}, "DELETE /restic/a/b/locks/" + digest(""): {"restic.a", gateway.Write},
		"PATCH /objects/a/b": {}, "GET /healthz": {},
	} {
		method, path, _ := strings.Cut(line, " ")
		var namespace placement.Namespace
		var access gateway.Access
		// Without a client, a route that ran after the refusal would panic.
		gateway.New(nil, gateway.Options{Allow: func(_ http.ResponseWriter, _ *http.Request, n placement.Namespace, a gateway.Access) bool {
			namespace, access = n, a
			return false
		}}).ServeHTTP(httptest.NewRecorder(), httptest.NewRequest(method, path, nil))
		ok := access != 0
		if got := (need{namespace, access}); got != want || ok != (want != need{}) {
			t.Errorf("%s needs %v, %v; want %v", line, got, ok, want)
		}
	}
}
