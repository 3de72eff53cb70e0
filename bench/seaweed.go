package main

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os/exec"
	"time"

	"github.com/placer/placer/internal/test/testcluster"
	"github.com/placer/placer/internal/test/testproc"
)

// seaweed is SeaweedFS without its filer, so with no keys. The caller asks for an
// ID for each write, remembers each URL, and reads straight from its volume server.
type seaweed struct {
	transport *http.Transport
	master    string
	urls      []string
}

func startSeaweed(s *scope, servers, replicas, callers int) (*seaweed, error) {
	program, err := exec.LookPath("weed")
	if err != nil {
		return nil, fmt.Errorf("SeaweedFS is needed: %w", err)
	}
	w := &seaweed{
		transport: &http.Transport{MaxIdleConnsPerHost: callers, DisableCompression: true},
		master:    testproc.StartSeaweed(s, program, servers, replicas), urls: make([]string, mostObjects),
	}
	s.Cleanup(w.transport.CloseIdleConnections)
	// A new master refuses calls now and then for 15 seconds.
	time.Sleep(16 * time.Second)
	testcluster.Eventually(s, func() error { return w.put(s.ctx, 0, 0) })
	return w, nil
}

func (w *seaweed) call(ctx context.Context, method, url string, body []byte, read func(io.Reader) error) error {
	request, err := http.NewRequestWithContext(ctx, method, url, bytes.NewReader(body))
	if err != nil {
		return err
	}
	if body != nil {
		request.Header.Set("Content-Type", "image/jpeg") // a type that it does not try to compress
	}
	response, err := w.transport.RoundTrip(request)
	if err != nil {
		return err
	}
	if response.StatusCode >= 300 {
		err = fmt.Errorf("%s %s: %s", method, url, response.Status)
	} else if read != nil {
		err = read(response.Body)
	}
	_, drainErr := io.Copy(io.Discard, response.Body)
	return errors.Join(err, drainErr, response.Body.Close())
}

// assign asks the master where to write.
func (w *seaweed) assign(ctx context.Context) (url string, err error) {
	var assigned struct{ Fid, URL, Error string }
	err = w.call(ctx, http.MethodGet, "http://"+w.master+"/dir/assign", nil, func(r io.Reader) error { return json.NewDecoder(r).Decode(&assigned) })
	if err == nil && assigned.Fid == "" {
		err = fmt.Errorf("assign gave no file ID: %s", assigned.Error)
	}
	return "http://" + assigned.URL + "/" + assigned.Fid, err
}

func (w *seaweed) put(ctx context.Context, _, i int) (err error) {
	if w.urls[i], err = w.assign(ctx); err != nil {
		return err
	}
	return w.call(ctx, http.MethodPut, w.urls[i]+"?fsync=true", object(i), nil)
}

func (w *seaweed) get(ctx context.Context, _, i int, into []byte) error {
	return w.call(ctx, http.MethodGet, w.urls[i], nil, func(r io.Reader) error {
		_, err := io.ReadFull(r, into)
		return err
	})
}
