package gateway

import (
	"errors"
	"io"
	"net/http"
	"os"
	"time"
)

// paceBytes must pass within the stall time-out. So a transfer may be of any
// size, but a client that trickles cannot hold a request open.
const paceBytes = 64 << 10

// pacedWriter is an answer that a slow client cannot hold up. A deadline is set
// only while the client is being waited for, as waiting for the cluster is not
// its fault. Where deadlines cannot be set, the transfer just goes on without.
type pacedWriter struct {
	http.ResponseWriter
	body    *pacedBody
	control *http.ResponseController
	timeout time.Duration
	began   bool
}

func pace(w http.ResponseWriter, r *http.Request, timeout time.Duration) *pacedWriter {
	control := http.NewResponseController(w)
	// These take the place of the server's limits on a whole request.
	_ = control.SetReadDeadline(time.Time{})
	_ = control.SetWriteDeadline(time.Time{})
	body := &pacedBody{from: r.Body, control: control, timeout: timeout, ended: r.ContentLength == 0}
	return &pacedWriter{ResponseWriter: w, body: body, control: control, timeout: timeout}
}

func (w *pacedWriter) WriteHeader(code int) {
	w.began = true
	if !w.body.ended {
		// The server reads some of an unread body before it answers.
		_ = w.control.SetReadDeadline(time.Now().Add(w.timeout - w.body.waited))
	}
	w.ResponseWriter.WriteHeader(code)
}

func (w *pacedWriter) Write(p []byte) (written int, err error) {
	if !w.began {
		w.WriteHeader(http.StatusOK)
	}
	defer func() { _ = w.control.SetWriteDeadline(time.Time{}) }()
	for written < len(p) && err == nil {
		_ = w.control.SetWriteDeadline(time.Now().Add(w.timeout))
		var n int
		n, err = w.ResponseWriter.Write(p[written:min(written+paceBytes, len(p))])
		written += n
	}
	return written, err
}

// finish bounds what the server sends after the handler.
func (w *pacedWriter) finish() { _ = w.control.SetWriteDeadline(time.Now().Add(2 * w.timeout)) }

// pacedBody is a request's body, whose failures are the client's fault.
type pacedBody struct {
	from    io.Reader
	control *http.ResponseController
	timeout time.Duration
	// waited is the time spent on the latest bytes, which number less than paceBytes.
	waited time.Duration
	bytes  int
	// err stays, once there is one.
	err   error
	ended bool
}

func (b *pacedBody) Read(p []byte) (int, error) {
	if b.ended {
		return 0, io.EOF
	}
	if b.err != nil {
		return 0, b.err
	}
	start := time.Now()
	_ = b.control.SetReadDeadline(start.Add(b.timeout - b.waited))
	// A chunked body fills all of p before it returns, if it can.
	n, err := b.from.Read(p[:min(len(p), paceBytes-b.bytes)])
	_ = b.control.SetReadDeadline(time.Time{})
	b.waited, b.bytes = b.waited+time.Since(start), b.bytes+n
	if b.bytes == paceBytes {
		b.waited, b.bytes = 0, 0
	}
	switch {
	case err == nil:
	case errors.Is(err, io.EOF):
		b.ended = true
		return n, io.EOF
	case errors.Is(err, os.ErrDeadlineExceeded):
		b.err = refuse(http.StatusRequestTimeout, "the body came slower than 64 KiB in %s", b.timeout)
	default:
		b.err = refuse(http.StatusBadRequest, "the body broke off: %v", err)
	}
	return n, b.err
}
