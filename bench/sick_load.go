//go:build linux

package main

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/placer/placer/internal/test/testproc"
)

const (
	sickBytes = 16 << 10
	// sickCallers is how many callers there are of each method. A busy cluster has crowd times as many.
	sickCallers = 6
	crowd       = 16
)

// traffic is PUTs of new objects and GETs of old ones. It goes over plain HTTP,
// so that no client hides a failure by retrying.
type traffic struct {
	nodes  []*testproc.Node
	client *http.Client
	// readable objects were written first, and written counts them too.
	readable int
	written  atomic.Int64
	callers  sync.WaitGroup

	mu    sync.Mutex
	calls []call
}

// call is one that has ended.
type call struct {
	method       string
	began, ended time.Time
	err          error
}

// newTraffic writes the objects that will be read. A call fails if it takes longer than patience.
func newTraffic(s *scope, nodes []*testproc.Node, readable int, patience time.Duration) (*traffic, error) {
	t := &traffic{nodes: nodes, readable: readable, client: &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: 2 * sickCallers * crowd}}}
	s.Cleanup(t.client.CloseIdleConnections)
	_, err := new(fresh).drive(s.Context(), objectShape, readable, time.Hour, func(ctx context.Context, caller, i, _ int) error {
		return t.send(ctx, http.MethodPut, caller, i)
	})
	t.written.Store(int64(readable))
	t.client.Timeout = patience
	return t, err
}

// start adds callers of each method. Each stays with one node, and sends its
// next call when its last has ended, until stop ends. ctx ends the calls under way too.
func (t *traffic) start(ctx, stop context.Context, callers int) {
	for caller := range callers {
		for _, method := range []string{http.MethodPut, http.MethodGet} {
			t.callers.Go(func() {
				for stop.Err() == nil {
					c, i := call{method: method, began: time.Now()}, rand.IntN(t.readable)
					if method == http.MethodPut {
						i = int(t.written.Add(1)) - 1
					}
					c.err = t.send(ctx, method, caller, i)
					c.ended = time.Now()
					t.mu.Lock()
					t.calls = append(t.calls, c)
					t.mu.Unlock()
				}
			})
		}
	}
}

func (t *traffic) send(ctx context.Context, method string, caller, i int) error {
	data, node := object(i % mostObjects)[:sickBytes], t.nodes[caller%len(t.nodes)]
	var body io.Reader
	if method == http.MethodPut {
		body = bytes.NewReader(data)
	}
	request, err := http.NewRequestWithContext(ctx, method, fmt.Sprintf("http://%s/objects/sick/%d", node.HTTPAddr, i), body)
	if err != nil {
		return err
	}
	response, err := t.client.Do(request)
	if err != nil {
		return fmt.Errorf("%s: %w", node.Name, err)
	}
	defer func() { _ = response.Body.Close() }() // it was only read
	answer, err := io.ReadAll(response.Body)
	switch {
	case err != nil:
		return fmt.Errorf("%s: %w", node.Name, err)
	case response.StatusCode/100 != 2:
		return fmt.Errorf("%s: %s: %s", node.Name, response.Status, bytes.TrimSpace(answer))
	case method == http.MethodGet && !bytes.Equal(answer, data):
		return fmt.Errorf("%s: object %d came back with other bytes", node.Name, i)
	}
	return nil
}
