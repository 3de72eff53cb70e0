package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os/exec"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/loadtest"
	"github.com/placer/placer/internal/testcluster"
	"github.com/placer/placer/internal/testproc"
)

// singleSuite has 64 callers ask for a key at a time: as one program's
// goroutines, and as 64 programs with a connection each.
func singleSuite(ctx context.Context, b *bench) error {
	weed, err := exec.LookPath("weed")
	if err != nil {
		return fmt.Errorf("SeaweedFS is needed: %w", err)
	}
	return within(ctx, func(s *scope) error {
		shape := loadtest.Shape{Batch: 1, Callers: 64}
		cluster := testproc.Start(s, 3)
		var clients []*client.Client
		var etcds []*clientv3.Client
		for i := range shape.Callers {
			clients = append(clients, testcluster.Dial(s, cluster.Addrs()[i%len(cluster.Nodes)]))
			etcds = append(etcds, cluster.Etcd.Dial())
		}
		seaweed := b.rate("SeaweedFS assign, which records nothing", new(fresh), shape, assign(s, weed, shape.Callers))
		var ours, theirs fresh
		for _, sharing := range []struct {
			name    string
			clients int
		}{{"one client", 1}, {"a client each", shape.Callers}} {
			c := comparison{title: "Durable placements, a key a call, 64 callers with " + sharing.name, unit: "keys/s", higherIsBetter: true, rounds: 5}
			c.contenders = []contender{
				b.rate("placer", &ours, shape, place(clients[:sharing.clients]...)),
				b.rate("a txn per object", &theirs, shape, putKeys(etcds[:sharing.clients]...)),
				seaweed,
			}
			for _, each := range c.contenders { // to connect, and warm up
				if _, err := each.measure(ctx, 0); err != nil {
					return fmt.Errorf("%s: %w", each.name, err)
				}
			}
			if err := b.compare(ctx, c); err != nil {
				return err
			}
		}
		return nil
	})
}

// assign asks a SeaweedFS master where to write, over connections that stay open.
func assign(s *scope, weed string, callers int) work {
	url := "http://" + testproc.StartSeaweed(s, weed, 3, 1) + "/dir/assign"
	warm := time.Now().Add(16 * time.Second)
	transport := &http.Transport{MaxIdleConnsPerHost: callers, DisableCompression: true}
	s.Cleanup(transport.CloseIdleConnections)
	w := func(ctx context.Context, _, _, _ int) error {
		request, err := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
		if err != nil {
			return err
		}
		response, err := transport.RoundTrip(request)
		if err != nil {
			return err
		}
		body, err := io.ReadAll(response.Body)
		var assigned struct{ Fid string }
		if err = errors.Join(err, response.Body.Close(), json.Unmarshal(body, &assigned)); err == nil && assigned.Fid == "" {
			err = fmt.Errorf("%s: %s", response.Status, body)
		}
		return err
	}
	// A new master refuses calls now and then for 15 seconds.
	time.Sleep(time.Until(warm))
	testcluster.Eventually(s, func() error { return w(s.ctx, 0, 0, 1) })
	return w
}
