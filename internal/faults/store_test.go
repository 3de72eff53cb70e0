//go:build linux

package faults

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"strings"
	"sync"
	"time"

	"github.com/placer/placer/client"
)

type copyName struct{ key, node string }

type storedCopy struct {
	position uint64
	// size stands for the bytes, and is 0 once they are dropped.
	size    uint64
	dropped time.Time
}

// modelStore is the user's own store for the chunks. It goes by positions, as the docs ask.
type modelStore struct {
	mu     sync.Mutex
	copies map[copyName]storedCopy
}

// write stores or, with size 0, drops. It reports whether the node has that size afterwards.
func (s *modelStore) write(name copyName, position, size uint64) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	c := s.copies[name]
	if position >= c.position {
		if size == 0 && c.size != 0 {
			c.dropped = time.Now()
		}
		c.position, c.size = position, size
		s.copies[name] = c
	}
	return c.size == size
}

func (s *modelStore) read(name copyName) storedCopy {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.copies[name]
}

// held returns the size of every copy.
func (s *modelStore) held() map[copyName]uint64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	sizes := map[copyName]uint64{}
	for name, c := range s.copies {
		if c.size != 0 {
			sizes[name] = c.size
		}
	}
	return sizes
}

// do returns the HTTP status for a mover.
func (s *modelStore) do(t client.Task) int {
	target := copyName{t.Key, t.Node}
	switch source := s.read(copyName{t.Key, t.From}); {
	case t.Op == client.Drop:
		s.write(target, t.Position, 0)
	case source.size == 0:
		return http.StatusNotFound
	case source.size != t.Size || !s.write(target, t.Position, t.Size):
		return http.StatusConflict
	}
	return http.StatusOK
}

// moverArgument, with the store's URL and the nodes' addresses, turns the test binary into a mover.
const moverArgument = "-faults.mover"

func moverCommand(storeURL string, addrs []string) *exec.Cmd {
	return exec.Command("/proc/self/exe", moverArgument, storeURL, strings.Join(addrs, ","))
}

func init() {
	if len(os.Args) != 4 || os.Args[1] != moverArgument {
		return
	}
	c, err := client.New(strings.Split(os.Args[3], ","))
	if err == nil {
		err = c.RunMover(context.Background(), httpMover(os.Args[2]), client.MoverOptions{})
	}
	fmt.Fprintln(os.Stderr, err)
	os.Exit(1)
}

// httpMover posts each task to a URL.
type httpMover string

func (url httpMover) Move(_ context.Context, tasks []client.Task) []error {
	errs := make([]error, len(tasks))
	for i, t := range tasks {
		if t.Namespace == chunks { // the others have no bytes
			errs[i] = url.post(t)
		}
	}
	return errs
}

func (url httpMover) post(t client.Task) error {
	body, err := json.Marshal(t)
	if err != nil {
		return err
	}
	response, err := http.Post(string(url), "application/json", bytes.NewReader(body))
	if err != nil {
		return err
	}
	switch err := response.Body.Close(); response.StatusCode {
	case http.StatusOK:
		return err
	case http.StatusNotFound:
		return client.ErrSourceMissing
	default:
		return errors.New(response.Status)
	}
}
