package web

import (
	"bufio"
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/placer/placer/internal/objects/store"
	"github.com/placer/placer/internal/objects/store/stream"
	"github.com/placer/placer/internal/wait"
)

// These tests run on synctest's clock, so their minutes pass at once.

// exchange sends a request to serve, over a connection in memory that stays open after serve returns.
func exchange(ctx context.Context, t *testing.T, method, body string, serve func(*http.Request, io.Writer)) (*http.Response, error) {
	c := NewClient()
	c.transport.Proxy = nil
	c.transport.DialContext = func(context.Context, string, string) (net.Conn, error) {
		near, far := net.Pipe()
		t.Cleanup(func() { _ = far.Close() })
		go func() {
			if request, err := http.ReadRequest(bufio.NewReader(far)); err == nil {
				serve(request, far)
			}
		}()
		return near, nil
	}
	request, err := http.NewRequestWithContext(ctx, method, "http://store.test/file", strings.NewReader(body))
	if err != nil {
		t.Fatal(err)
	}
	request.ProtoMajor, request.ProtoMinor = 0, 0 // as in the S3 SDK's requests
	return c.Do(request)
}

func TestASilentServerLeavesAWriteUnanswered(t *testing.T) {
	for _, size := range []int{0, 10, 1 << 20} {
		synctest.Test(t, func(t *testing.T) {
			start := time.Now()
			err := Change(t.Context(), func(ctx context.Context) error {
				_, err := exchange(ctx, t, http.MethodPut, strings.Repeat("x", size), func(*http.Request, io.Writer) {})
				return err
			})
			if !errors.Is(err, store.ErrUnanswered) || !errors.Is(err, stream.ErrStalled) || time.Since(start).Round(time.Minute) != 2*time.Minute {
				t.Errorf("%d bytes give %v after %s", size, err, time.Since(start))
			}
		})
	}
}

func TestASlowUploadIsNotCutOff(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		response, err := exchange(t.Context(), t, http.MethodPut, strings.Repeat("x", 1<<20), func(request *http.Request, w io.Writer) {
			for err := error(nil); err == nil && wait.Sleep(t.Context(), 30*time.Second); {
				_, err = io.CopyN(io.Discard, request.Body, 60<<10)
			}
			_, _ = io.WriteString(w, "HTTP/1.1 204 No Content\r\n\r\n")
		})
		if err != nil {
			t.Fatal(err)
		}
		Discard(response.Body)
	})
}

func TestARefusedBodyIsNotSent(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		received := make(chan int64, 1)
		response, err := exchange(t.Context(), t, http.MethodPut, strings.Repeat("x", askFirstFrom), func(request *http.Request, w io.Writer) {
			go func() {
				n, _ := io.Copy(io.Discard, request.Body)
				received <- n
			}()
			wait.Sleep(t.Context(), time.Millisecond)
			_, _ = io.WriteString(w, "HTTP/1.1 403 Forbidden\r\nConnection: close\r\nContent-Length: 0\r\n\r\n")
		})
		if err != nil {
			t.Fatal(err)
		}
		Discard(response.Body)
		if n := <-received; n > 0 {
			t.Errorf("the server got %d bytes", n)
		}
	})
}

func TestOnlyTheServersSilenceEndsADownload(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		response, err := exchange(t.Context(), t, http.MethodGet, "", func(_ *http.Request, w io.Writer) {
			for _, piece := range []string{"HTTP/1.1 200 OK\r\nContent-Length: 10\r\n\r\n", "01", "234"} {
				_, _ = io.WriteString(w, piece)
			}
		})
		if err != nil {
			t.Fatal(err)
		}
		defer Discard(response.Body)
		wait.Sleep(t.Context(), time.Hour)
		if got, err := io.ReadAll(response.Body); string(got) != "01234" || !errors.Is(err, stream.ErrStalled) {
			t.Errorf("read %q, %v", got, err)
		}
	})
}

func TestRetryWaitsAsAskedAndGivesUp(t *testing.T) {
	for retryAfter, want := range map[string][2]int{"": {8, 20}, "0": {8, 20}, "soon": {8, 20}, "4": {3, 3}, "3600": {1, 1}, "Sat, 01 Jan 2000 01:00:00 GMT": {1, 1}} {
		synctest.Test(t, func(t *testing.T) {
			start, tries := time.Now(), 0
			_, err := Retry(t.Context(), func() (int, error) {
				tries++
				return 0, NewStatus(&http.Response{StatusCode: http.StatusTooManyRequests, Header: http.Header{"Retry-After": {retryAfter}}})
			})
			if Code(err) != http.StatusTooManyRequests || tries < want[0] || tries > want[1] || time.Since(start) > retryFor {
				t.Errorf("with Retry-After %q: %v after %d tries in %s", retryAfter, err, tries, time.Since(start))
			}
		})
	}
}

func TestUploadDistrustsAnEarlySuccess(t *testing.T) {
	body := strings.NewReader("content")
	var kept io.Reader
	err := Upload(t.Context(), 7, body, func(lent io.Reader) error {
		kept = lent
		return nil
	})
	if _, late := io.ReadAll(kept); err == nil || late == nil || body.Len() != 7 {
		t.Errorf("the upload gives %v, a late read gives %v, and %d bytes are unread", err, late, body.Len())
	}
}

func TestAnotherRangeIsAnError(t *testing.T) {
	for _, sent := range []string{"bytes 3-6/10", "bytes 2-3/10", "bytes 2-5/*", "lines 2-5/10"} {
		content := "2345"
		if sent == "bytes 2-3/10" {
			content = "23"
		}
		body, _, err := Content{Body: io.NopCloser(strings.NewReader(content)), Range: sent}.Cut(2, 4)
		if err == nil {
			_, err = io.ReadAll(body)
		}
		if err == nil {
			t.Errorf("%q passes for bytes 2 to 5", sent)
		}
	}
}
