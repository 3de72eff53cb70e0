// Package web is what the drivers that speak HTTP share: connections, time-outs,
// ranges, waiting for a busy server, and telling whether a write was answered.
package web

import (
	"io"
	"net"
	"net/http"
	"time"

	"github.com/placer/placer/internal/objects/store/stream"
)

const (
	// A write that meets a connection as the server closes it counts as
	// unanswered. So this is below the shortest common limit, Apache's 5 s.
	idleTime        = 4 * time.Second
	idleConnections = 128
	connectTime     = 30 * time.Second

	// A server that refuses a large body hangs up on it, and then its answer may
	// be lost. So the server is asked first, where a round trip matters little.
	askFirstFrom = 256 << 10
)

// Client sends each request as it is: it follows no redirect, and unpacks no answer.
type Client struct{ transport *http.Transport }

// NewClient returns a client that has no connection yet.
func NewClient() *Client {
	return &Client{&http.Transport{
		Proxy:                 http.ProxyFromEnvironment,
		DialContext:           (&net.Dialer{Timeout: connectTime}).DialContext,
		TLSHandshakeTimeout:   connectTime,
		ExpectContinueTimeout: time.Second,
		IdleConnTimeout:       idleTime,
		MaxIdleConnsPerHost:   idleConnections,
		DisableCompression:    true,
	}}
}

// Do sends a request. It fails, and so does the answer's body, if the server makes no progress for two minutes.
func (c *Client) Do(request *http.Request) (*http.Response, error) {
	ctx, dog := stream.Watch(request.Context())
	request = request.Clone(ctx)
	if request.ContentLength > 0 {
		request.Body = Body{dog.FromCaller(request.Body), request.Body.Close}
	}
	if request.ContentLength >= askFirstFrom {
		request.Header.Set("Expect", "100-continue")
		request.ProtoMajor, request.ProtoMinor = 1, 1 // the S3 SDK leaves them 0, and then net/http does not wait
	}
	response, err := c.transport.RoundTrip(request)
	if err != nil {
		dog.Stop()
		return nil, err
	}
	dog.Pause()
	body := response.Body
	response.Body = Body{dog.FromStore(body), func() error {
		defer dog.Stop()
		return body.Close()
	}}
	return response, nil
}

// Close ends idle connections.
func (c *Client) Close() error {
	c.transport.CloseIdleConnections()
	return nil
}

// Body is a reader, and what to do when it is closed.
type Body struct {
	io.Reader
	OnClose func() error
}

// Close calls OnClose.
func (b Body) Close() error { return b.OnClose() }

// Discard closes an answer that is of no further use. It reads a short one first, so that its connection can be used again.
func Discard(body io.ReadCloser) {
	_, _ = io.CopyN(io.Discard, body, 64<<10)
	_ = body.Close()
}
