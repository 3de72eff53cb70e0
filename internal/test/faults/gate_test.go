//go:build linux

package faults

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/format/storepath"
	"github.com/placer/placer/internal/objects/attached"
	"github.com/placer/placer/internal/objects/store"
	"github.com/placer/placer/internal/test/storeservers"
)

// gate is a proxy between a node and its store's server. It takes each request whole
// before it passes it on, so it can still do that when the node has given up or died.
// A store that is a plain folder has a gate too, but no request goes through it.
type gate struct {
	run    *run
	index  int
	server *storeservers.Server
	// flags attach the store by way of the gate. direct goes around it.
	flags  []string
	direct store.Store

	// ailment meets each request first. It may take its time, and may return a status to answer with.
	ailment atomic.Pointer[func() (refusal int)]
	// changing counts the writes and deletes that are under way.
	changing atomic.Int64
	log      fileLog
	// drafts has the bytes that were put under another name, by path, for the MOVE that follows.
	drafts sync.Map

	counterMu sync.Mutex
	// These count the writes of the counter, and highest is the most that any has had.
	countersBegun, countersEnded int
	highest                      uint64
}

const methodMove = "MOVE"

// toServers uses each connection once, so it never repeats a request. Its small buffer lets half a body leave.
var toServers = &http.Transport{DisableKeepAlives: true, DisableCompression: true, WriteBufferSize: 256}

func newGate(t *testing.T, r *run, index int, kind storeservers.Kind) *gate {
	g := &gate{run: r, index: index, server: storeservers.Start(t, kind)}
	g.flags, g.direct = g.server.Flags(), g.server.Open()
	if kind != storeservers.Dir {
		proxy := httptest.NewServer(g)
		t.Cleanup(proxy.Close)
		g.flags[0] = strings.Replace(g.flags[0], g.server.Addr, proxy.Listener.Addr().String(), 1)
	}
	return g
}

func (g *gate) node() *machine { return g.run.nodes[g.index] }

func (g *gate) idle(context.Context) error {
	if n := g.changing.Load(); n > 0 {
		return fmt.Errorf("%d requests of %s are under way", n, g.node().name)
	}
	return nil
}

func (g *gate) ServeHTTP(w http.ResponseWriter, in *http.Request) {
	q := &request{gate: g, onward: in.Clone(g.run.ctx), answered: make(chan struct{})}
	q.onward.RequestURI, q.onward.URL.Scheme, q.onward.URL.Host = "", "http", g.server.Addr // Host stays, since S3 signs it
	q.onward.Header.Del("Expect")
	if q.target = in.URL.Path; q.is(methodMove) {
		q.target = in.Header.Get("Destination")
	}
	_, q.key, _ = strings.Cut(q.target, "/"+files+"/")
	// A node writes by way of a draft if its server can rename. Here nginx cannot, so that both ways are tested.
	if q.is(methodMove) && g.server.Kind == storeservers.Nginx {
		w.WriteHeader(http.StatusMethodNotAllowed)
		return
	}
	if q.changesFile() {
		g.changing.Add(1)
		defer g.changing.Add(-1)
	}
	var err error
	if q.body, err = io.ReadAll(in.Body); err != nil {
		panic(http.ErrAbortHandler)
	}
	q.identify()
	if ailment := g.ailment.Load(); ailment != nil {
		if refusal := (*ailment)(); refusal != 0 {
			w.WriteHeader(refusal)
			return
		}
	}
	if g.run.traps.offer(q) {
		<-q.answered
	} else {
		q.deliver()
	}
	if q.broken.Load() || q.status == 0 {
		panic(http.ErrAbortHandler)
	}
	maps.Copy(w.Header(), q.header)
	w.WriteHeader(q.status)
	_, _ = w.Write(q.answer) // the node may be gone
}

// request is one that a gate has received. A fault that has caught it must call finish.
type request struct {
	*gate
	onward *http.Request
	// target ends with the name of the file that the request reads or changes.
	target string
	// key is "" unless the request is about an object's file, or its draft.
	key   string
	draft bool
	// content is what the request would leave in its target. For a MOVE, that is not its body.
	body, content []byte

	sent sync.Once
	// status is 0 if the server gave no answer.
	status int
	header http.Header
	answer []byte

	// answered is closed to let the node hear the answer, or see its connection break.
	answered chan struct{}
	freed    sync.Once
	broken   atomic.Bool
}

func (q *request) is(method string) bool { return q.onward.Method == method }

// identify connects a draft with its key, which only its bytes show, and a MOVE with its draft.
func (q *request) identify() {
	q.content = q.body
	if q.is(methodMove) {
		content, _ := q.drafts.Load(q.onward.URL.Path)
		q.content, _ = content.([]byte)
	}
	if q.draft = q.is(http.MethodPut) && strings.Contains(q.target, "/"+storepath.Reserved+"tmp/"); !q.draft {
		return
	}
	q.drafts.Store(q.target, q.body)
	for _, key := range q.run.keyspaces[files].keys() {
		if fileSize(key) == uint64(len(q.body)) && bytes.Equal(q.body, fileContent(key, q.body[0])) {
			q.key = key
		}
	}
}

func (q *request) writes() bool { return q.is(http.MethodPut) || q.is(methodMove) }

func (q *request) changesFile() bool {
	return q.key != "" && !q.draft && (q.writes() || q.is(http.MethodDelete))
}

func (q *request) writesCounter() bool {
	return q.writes() && q.onward.Header.Get("Overwrite") != "F" && strings.HasSuffix(q.target, attached.CounterName)
}

// deliver has the server carry the request out, unless it has been sent before. The node hears nothing yet.
func (q *request) deliver() { q.sent.Do(func() { q.send(bytes.NewReader(q.body)) }) }

// deliverAround is deliver that calls midway after half of the body. The rest follows only if that returns true.
func (q *request) deliverAround(midway func() (goOn bool)) {
	body, feed := io.Pipe()
	var sending sync.WaitGroup
	defer sending.Wait()
	sending.Go(func() { q.sent.Do(func() { q.send(body) }) })
	half := len(q.body) / 2
	_, _ = feed.Write(q.body[:half]) // another fault may have killed the server
	if midway() {
		_, _ = feed.Write(q.body[half:])
	}
	_ = feed.Close() // it never fails
}

// hangUp breaks the node's connection. The request can still be delivered.
func (q *request) hangUp() {
	q.broken.Store(true)
	q.freed.Do(func() { close(q.answered) })
}

// finish delivers the request, and lets the node have the answer.
func (q *request) finish() {
	q.deliver()
	q.freed.Do(func() { close(q.answered) })
}

func (q *request) send(body io.Reader) {
	if q.onward.Body = nil; len(q.body) > 0 {
		q.onward.Body = io.NopCloser(body)
	}
	if closer, is := body.(io.Closer); is {
		defer func() { _ = closer.Close() }() // it is a pipe
	}
	end := func(bool) {}
	if q.changesFile() {
		end = q.log.begin(q.key, q.content)
	} else if q.writesCounter() {
		end = q.beginCounter()
	}
	response, err := toServers.RoundTrip(q.onward)
	if err == nil {
		q.answer, err = io.ReadAll(response.Body)
		err = errors.Join(err, response.Body.Close())
	}
	if err == nil {
		q.status, q.header = response.StatusCode, response.Header
		q.header.Del("Connection")
	} else if errors.Is(err, syscall.ECONNREFUSED) {
		q.status = http.StatusInternalServerError // the node knows, as it would without a gate, that nothing was done
	}
	end(q.status/100 == 2)
	if q.changesFile() && q.is(http.MethodDelete) {
		q.run.checkDropped(q.key, q.node().name)
	}
}

// beginCounter tells the history if this write of the counter can set the counter back, or be undone by an earlier one.
func (q *request) beginCounter() (end func(bool)) {
	var written attached.Counter
	if err := json.Unmarshal(q.content, &written); err != nil {
		q.run.violation("a node has written the counter %q: %v", q.content, err)
	}
	q.counterMu.Lock()
	defer q.counterMu.Unlock()
	if written.Counter < q.highest || q.countersBegun > q.countersEnded {
		q.run.history.AllowDoubt()
	}
	q.countersBegun, q.highest = q.countersBegun+1, max(q.highest, written.Counter)
	return func(bool) {
		q.counterMu.Lock()
		defer q.counterMu.Unlock()
		q.countersEnded++
	}
}

func (g *gate) counterWrites() int {
	g.counterMu.Lock()
	defer g.counterMu.Unlock()
	return g.countersEnded
}

// purpose is what a node sends a request for.
type purpose string

const (
	putsWrite    purpose = "a put's write"
	copysWrite   purpose = "a copy's write"
	copysRead    purpose = "a copy's read"
	dropsDelete  purpose = "a drop"
	counterWrite purpose = "a write of the counter"
)

// purposes returns what a request may be for, as far as it shows that itself.
func (q *request) purposes() []purpose {
	switch {
	case q.writesCounter():
		return []purpose{counterWrite}
	case q.key == "":
		return nil
	}
	return map[string][]purpose{
		http.MethodPut: {putsWrite, copysWrite}, methodMove: {putsWrite, copysWrite}, http.MethodGet: {copysRead}, http.MethodDelete: {dropsDelete},
	}[q.onward.Method]
}

// purpose asks the directory if need be, and returns "" if it cannot tell. A client's
// read of an object that is being copied passes for the copy's.
func (q *request) purpose() purpose {
	if q.key == "" || q.is(http.MethodDelete) {
		return q.purposes()[0]
	}
	ctx, cancel := context.WithTimeout(q.run.ctx, time.Second)
	defer cancel()
	record, err := q.run.recordWithTasks(ctx, files, q.key)
	holds := slices.Contains(record.Nodes, q.node().name)
	switch {
	case err != nil:
	case q.is(http.MethodGet) && holds && len(record.CopyingTo) > 0:
		return copysRead
	case q.writes() && holds && record.State == client.StatePending:
		return putsWrite
	case q.writes() && slices.Contains(record.CopyingTo, q.node().name):
		return copysWrite
	}
	return ""
}

// requestTraps are the faults that are waiting for a request, at any gate.
type requestTraps struct {
	mu      sync.Mutex
	waiting []*requestTrap
}

type requestTrap struct {
	purpose purpose
	// upload asks for the request that carries a write's bytes, and not the one that changes its file. With a draft, those differ.
	upload bool
	caught chan *request
}

func (t *requestTrap) fits(q *request, purposes ...purpose) bool {
	return slices.Contains(purposes, t.purpose) && (t.upload && q.is(http.MethodPut) || !t.upload && !q.draft)
}

// catch returns the next request that fits a trap, or nil if ctx ends first.
func (t *requestTraps) catch(ctx context.Context, trap requestTrap) *request {
	trap.caught = make(chan *request, 1)
	t.mu.Lock()
	t.waiting = append(t.waiting, &trap)
	t.mu.Unlock()
	select {
	case q := <-trap.caught:
		return q
	case <-ctx.Done():
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.waiting = slices.DeleteFunc(t.waiting, func(other *requestTrap) bool { return other == &trap })
	close(trap.caught)
	return <-trap.caught // one may have come meanwhile
}

// offer reports whether a fault has taken the request.
func (t *requestTraps) offer(q *request) bool {
	t.mu.Lock()
	wanted := slices.ContainsFunc(t.waiting, func(trap *requestTrap) bool { return trap.fits(q, q.purposes()...) })
	t.mu.Unlock()
	if !wanted {
		return false
	}
	p := q.purpose()
	t.mu.Lock()
	defer t.mu.Unlock()
	i := slices.IndexFunc(t.waiting, func(trap *requestTrap) bool { return trap.fits(q, p) })
	if i < 0 {
		return false
	}
	t.waiting[i].caught <- q
	t.waiting = slices.Delete(t.waiting, i, i+1)
	return true
}

// fileLog knows which versions a store's files may have had, and until when.
type fileLog struct {
	mu     sync.Mutex
	writes map[string][]*fileWrite
}

type fileWrite struct {
	version uint8
	// over is set once its request has ended. gone is when a later one had certainly undone it.
	over bool
	gone time.Time
}

// begin notes a write, or a delete if data is empty. end must be told whether the server has confirmed it.
func (l *fileLog) begin(key string, data []byte) (end func(done bool)) {
	l.mu.Lock()
	defer l.mu.Unlock()
	earlier := slices.DeleteFunc(slices.Clone(l.writes[key]), func(w *fileWrite) bool { return !w.over })
	own := new(fileWrite)
	if len(data) > 0 {
		if l.writes == nil {
			l.writes = map[string][]*fileWrite{}
		}
		own.version, l.writes[key] = data[0], append(l.writes[key], own)
	}
	return func(done bool) {
		l.mu.Lock()
		defer l.mu.Unlock()
		own.over = true
		for _, w := range earlier {
			if done && w.gone.IsZero() {
				w.gone = time.Now()
			}
		}
	}
}

// since returns the versions that a file may have had from some time on.
func (l *fileLog) since(key string, then time.Time) (versions []uint8) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, w := range l.writes[key] {
		if w.gone.IsZero() || w.gone.After(then) {
			versions = append(versions, w.version)
		}
	}
	return versions
}
