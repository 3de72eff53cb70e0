package attached

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/url"
	"strings"
	"sync"
	"time"

	"github.com/placer/placer/internal/format"
	"github.com/placer/placer/internal/format/storepath"
	"github.com/placer/placer/internal/objects/store"
)

const (
	// MarkerName is the file that ties a store to one node. It is written once, so no crash can tear it.
	MarkerName = storepath.Reserved + "store.json"
	// ownFormat is the version of the marker and of the counter.
	ownFormat      = 1
	largestOwnFile = 64 << 10

	// ownFileTimeout is longer than the node takes to call its store hung.
	ownFileTimeout = 30 * time.Second
	// markerLife is how long a sight of the marker allows reads, writes and deletes. So a node
	// that wakes from a long pause looks again first, since another may have taken its place.
	markerLife = 10 * time.Second
)

var (
	// ErrNoMarker means that the store answers, and has no marker.
	ErrNoMarker = errors.New("it has lost its " + MarkerName + ", so it is wiped, unmounted or swapped")
	// ErrUnreadable means that the store answers with something else than one of placer's own files, as a web page would.
	ErrUnreadable = errors.New("it has a file of placer's that cannot be read")

	errNotSeen = errors.New("the node has not seen its store's marker lately")
)

// Marker says whose store it is.
type Marker struct {
	Format uint64 `json:"format"`
	// Cluster and Node are IDs. Name is for people.
	Cluster string `json:"cluster"`
	Node    string `json:"node"`
	Name    string `json:"name"`
}

// markerWatch is what the node last saw of its marker.
type markerWatch struct {
	// looking lets callers that come together share one look.
	looking sync.Mutex

	mu  sync.Mutex
	own Marker
	// seen is when the last look that found the node's own marker began.
	seen time.Time
	// wrong is set while the store has no marker, or another node's.
	wrong error
	// unfit is from [Store.SetUnfit].
	unfit [faults]error
}

// usable returns why the store must be left alone just now, or nil.
func (w *markerWatch) usable() error {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.wrong != nil {
		return fmt.Errorf("the store is not this node's: %w", w.wrong)
	}
	if time.Since(w.seen) > markerLife {
		return errNotSeen
	}
	return cmp.Or(w.unfit[:]...)
}

func (s *Store) readOwnFile(ctx context.Context, name string, into any) error {
	ctx, cancel := context.WithTimeout(ctx, ownFileTimeout)
	defer cancel()
	body, _, err := s.driver.Get(ctx, name, 0, largestOwnFile)
	if err != nil {
		return err
	}
	defer func() { _ = body.Close() }() // it was only read
	data, err := io.ReadAll(body)
	if err != nil {
		return err
	}
	if err := format.DecodeJSON(name, data, ownFormat, into); err != nil {
		return fmt.Errorf("%w: %w", ErrUnreadable, err)
	}
	return nil
}

func (s *Store) writeOwnFile(ctx context.Context, name string, value any) error {
	ctx, cancel := context.WithTimeout(ctx, ownFileTimeout)
	defer cancel()
	data, _ := json.Marshal(value) // none of the fields can fail
	return s.driver.Put(ctx, name, uint64(len(data)), bytes.NewReader(data))
}

// ReadMarker returns the marker that the store has, whoever's it is.
func (s *Store) ReadMarker(ctx context.Context) (m Marker, err error) {
	if err = s.readOwnFile(ctx, MarkerName, &m); errors.Is(err, store.ErrNotExist) {
		return m, ErrNoMarker
	}
	return m, err
}

// Expect says which marker is this node's.
func (s *Store) Expect(own Marker) {
	s.marker.mu.Lock()
	defer s.marker.mu.Unlock()
	own.Format = ownFormat
	s.marker.own = own
}

// Claim writes a first counter, and the marker of [Store.Expect] over any other. It fails for
// a store that ignores case, where two keys could have one file.
func (s *Store) Claim(ctx context.Context, counter uint64) error {
	if err := s.writeOwnFile(ctx, CounterName, Counter{ownFormat, counter}); err != nil {
		return err
	}
	if _, err := s.driver.Stat(ctx, storepath.Reserved+strings.ToUpper(strings.TrimPrefix(CounterName, storepath.Reserved))); err == nil {
		return errors.New("it ignores the case of names, so two keys could meet in one file")
	}
	if err := s.writeOwnFile(ctx, MarkerName, s.marker.own); err != nil {
		return err
	}
	return s.look(ctx)
}

// look is [Store.CheckMarker] that may wait for another's look, whatever ctx says.
func (s *Store) look(ctx context.Context) error {
	w, asked := &s.marker, time.Now()
	w.looking.Lock()
	defer w.looking.Unlock()
	if w.wrong == nil && w.seen.After(asked) { // only the holder of looking changes these
		return nil
	}
	began := time.Now()
	m, err := s.ReadMarker(ctx)
	w.mu.Lock()
	defer w.mu.Unlock()
	switch {
	case errors.Is(err, ErrNoMarker):
		w.wrong = err
	case err != nil:
		return err
	case m.Node != w.own.Node:
		w.wrong = fmt.Errorf("it has the marker of another node, %.100q", m.Name)
	default:
		w.wrong, w.seen = nil, began
	}
	return w.wrong
}

// CheckMarker fails unless the store has this node's marker at some moment during the call.
func (s *Store) CheckMarker(ctx context.Context) error {
	done := make(chan error, 1)
	go func() { done <- s.look(ctx) }()
	select {
	case err := <-done:
		if err != nil {
			return fmt.Errorf("the store cannot be trusted: %w", err)
		}
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// Fault is a way in which a store that answers can be the wrong one to use.
type Fault int

// The faults.
const (
	// HasInnerStore means that another node's store lies inside this one.
	HasInnerStore Fault = iota
	// WrongPath means that the node's copies are not where it looks.
	WrongPath
	faults
)

// SetUnfit makes the store fail its probes, and refuse reads and writes, for a reason. nil ends that fault.
func (s *Store) SetUnfit(fault Fault, reason error) {
	s.marker.mu.Lock()
	defer s.marker.mu.Unlock()
	s.marker.unfit[fault] = reason
}

// Contains reports whether the store of another node lies inside this one. The two may be reached
// in different ways, so it looks for that node's marker under each ending of the other's path.
func (s *Store) Contains(ctx context.Context, otherURL, node string) (bool, error) {
	other, err := url.Parse(otherURL)
	if err != nil {
		return false, err
	}
	for folder := strings.TrimPrefix(other.Path, "/"); folder != ""; _, folder, _ = strings.Cut(folder, "/") {
		var m Marker
		switch err := s.readOwnFile(ctx, folder+MarkerName, &m); {
		case err == nil && m.Node == node:
			return true, nil
		case err != nil && !errors.Is(err, store.ErrNotExist) && !errors.Is(err, ErrUnreadable) && !errors.Is(err, store.ErrRefused):
			return false, err
		}
	}
	return false, nil
}
