package embedded

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"

	"go.etcd.io/etcd/client/pkg/v3/transport"
	"go.etcd.io/etcd/server/v3/etcdserver/api/membership"

	"github.com/placer/placer/internal/rpc"
)

const (
	// membersPath is where a running etcd lists its members, on its peer port.
	membersPath = "/members"
	// emptyHeader marks the answer of a member that has no data and has not started.
	emptyHeader = "Placer-Empty-Member"
	askTimeout  = rpc.ConnectTimeout
)

// answer is what one member says. Exactly one of its fields is set.
type answer struct {
	// listed is the --etcd-peers of an empty member.
	listed roster
	// stored is the cluster as a running member knows it.
	stored []*membership.Member
	err    error
}

// rollCall asks other members what they know, and tells them that this one is empty.
type rollCall struct {
	client *http.Client
	server *http.Server
	served chan struct{}
}

// newRollCall only asks, and needs no closing.
func (c Config) newRollCall() (*rollCall, error) {
	dialing, err := transport.NewTransport(c.peerTLS(), askTimeout)
	if err != nil {
		return nil, err
	}
	dialing.DisableKeepAlives = true // the port passes to etcd
	return &rollCall{client: &http.Client{Transport: dialing, Timeout: askTimeout}}, nil
}

// startRollCall holds the peer port until close.
func (c Config) startRollCall() (*rollCall, error) {
	r, err := c.newRollCall()
	if err != nil {
		return nil, err
	}
	info := c.peerTLS()
	listener, err := transport.NewListener(c.Member.Listen, c.Scheme(), &info)
	if err != nil {
		return nil, fmt.Errorf("listening for etcd's members: %w", err)
	}
	empty := func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set(emptyHeader, "1")
		w.WriteHeader(http.StatusServiceUnavailable)
		_ = json.NewEncoder(w).Encode(c.listed()) // the caller asks again
	}
	r.server = &http.Server{Handler: http.HandlerFunc(empty), ReadHeaderTimeout: askTimeout, ErrorLog: slog.NewLogLogger(c.Log.Handler(), slog.LevelDebug)}
	r.served = make(chan struct{})
	go func() {
		defer close(r.served)
		_ = r.server.Serve(listener) // it returns when it is closed
	}()
	return r, nil
}

func (r *rollCall) close() {
	_ = r.server.Close() // a port that stays taken is etcd's to report
	<-r.served
}

func (r *rollCall) ask(ctx context.Context, url string) (a answer) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, url+membersPath, nil)
	if err != nil {
		return answer{err: err}
	}
	response, err := r.client.Do(request)
	if err != nil {
		return answer{err: errors.Unwrap(err)}
	}
	defer func() { _ = response.Body.Close() }() // it was only read
	body := json.NewDecoder(io.LimitReader(response.Body, 1<<20))
	switch {
	case response.Header.Get(emptyHeader) != "" && body.Decode(&a.listed) == nil && len(a.listed) > 0:
	case response.StatusCode == http.StatusOK && body.Decode(&a.stored) == nil && len(a.stored) > 0:
	default:
		return answer{err: fmt.Errorf("%s is not the peer port of an etcd member: it says %s", url, response.Status)}
	}
	return a
}
