package objects_test

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/test/testcluster"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

func (s *site) status() *placerv1.GetStatusResponse {
	return must(placerv1.NewPlacerServiceClient(s.Client().Conn()).GetStatus(s.t.Context(), new(placerv1.GetStatusRequest)))
}

// awaitPending waits until there are so many reservations.
func (s *site) awaitPending(want uint64) {
	s.t.Helper()
	c := s.Client()
	testcluster.Eventually(s.t, func() error {
		if got := must(placerv1.NewPlacerServiceClient(c.Conn()).GetStatus(s.t.Context(), new(placerv1.GetStatusRequest))).GetPending(); got != want {
			return fmt.Errorf("%d objects are pending, want %d", got, want)
		}
		return nil
	})
}

// beginPut sends most of data, and returns the rest of the upload's body, and its outcome.
func (s *site) beginPut(ctx context.Context, key string, data []byte) (*io.PipeWriter, <-chan error) {
	body, w := io.Pipe()
	done, c := make(chan error, 1), s.Client()
	go func() {
		_, err := c.Put(ctx, ns, key, body, client.PutOptions{Size: uint64(len(data)), Checksum: sha256.Sum256(data)})
		body.CloseWithError(err)
		done <- err
	}()
	must(w.Write(data[:len(data)-1]))
	return w, done
}

func TestFailedPutsReleaseTheirReservations(t *testing.T) {
	s := startSite(t, 2, replicas(2))
	c, data, broken := s.Client(), content("k", 3<<20), errors.New("the source broke")

	w, done := s.beginPut(t.Context(), "broken", data)
	s.awaitPending(1)
	w.CloseWithError(broken)
	wantError(t, "a broken source", <-done, broken)
	s.awaitPending(0)

	w, done = s.beginPut(t.Context(), "garbled", data)
	must(w.Write([]byte{^data[len(data)-1]}))
	check(t, w.Close())
	wantError(t, "other bytes than announced", <-done, client.ErrInvalid)
	if pending := s.status().GetPending(); pending != 0 {
		t.Errorf("%d are pending after the answer", pending)
	}

	body, w := io.Pipe()
	request := must(http.NewRequestWithContext(t.Context(), http.MethodPost, fmt.Sprintf("http://%s/restic/r/data/%x", s.Nodes[0].HTTPAddr(), sha256.Sum256(data)), body))
	request.ContentLength = int64(len(data))
	go func() {
		if response, err := http.DefaultClient.Do(request); err == nil {
			_ = response.Body.Close() // the test is about the reservation
		}
	}()
	must(w.Write(data[:2<<20]))
	s.awaitPending(1)
	w.CloseWithError(broken)
	s.awaitPending(0)

	// The callers give up at every stage of a small put.
	for i := range 100 {
		ctx, cancel := context.WithTimeout(t.Context(), time.Duration(i)*100*time.Microsecond)
		_, _ = c.Put(ctx, ns, fmt.Sprint("hasty", i), bytes.NewReader(data[:1000]), client.PutOptions{}) // it may succeed
		cancel()
	}
	s.awaitPending(0)
}

func TestAPutThatNoHolderTakesIsReleased(t *testing.T) {
	s := startSite(t, 1, replicas(1))
	check(t, os.WriteFile(filepath.Join(s.dir, "node1", "objects"), nil, 0o600))
	_, err := s.Client().PutBatch(t.Context(), ns, []client.Blob{{Key: "a", Data: content("a", 1000)}, {Key: "b"}})
	wantError(t, "a put without a holder", err, client.ErrUnavailable)
	if status := s.status(); status.GetObjects() != 0 || status.GetNodes()[0].GetBytes() != 0 {
		t.Errorf("something is left: %v", status)
	}
}

func TestAFailedPutSparesAnotherOfTheSameKey(t *testing.T) {
	s := startSite(t, 2, replicas(2))
	for failing, key := range []string{"the first fails", "the second fails"} {
		data := content(key, 24<<20) // more than the streams' buffers take, so each put has reserved
		var bodies [2]*io.PipeWriter
		var outcomes [2]<-chan error
		for i := range bodies {
			bodies[i], outcomes[i] = s.beginPut(t.Context(), key, data)
			s.awaitPending(1)
		}
		bodies[failing].CloseWithError(io.ErrUnexpectedEOF)
		wantError(t, key, <-outcomes[failing], io.ErrUnexpectedEOF)
		s.awaitPending(uint64(failing))
		must(bodies[1-failing].Write(data[len(data)-1:]))
		check(t, errors.Join(bodies[1-failing].Close(), <-outcomes[1-failing]))
		if !bytes.Equal(must(read(t, s.Client(), key, client.GetOptions{})), data) {
			t.Errorf("%s: the object has other bytes", key)
		}
	}
	s.awaitHealth()
}
