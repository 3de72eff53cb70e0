package attached

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strings"
	"sync"
	"time"

	"github.com/placer/placer/internal/format"
	"github.com/placer/placer/internal/format/storepath"
	"github.com/placer/placer/internal/objects/store"
)

const (
	// MarkerName is the file that ties a store to one node.
	MarkerName    = storepath.Reserved + "store.json"
	markerFormat  = 1
	largestMarker = 64 << 10

	// markerTimeout is longer than the node takes to call its store hung.
	markerTimeout = 30 * time.Second
	// markerLife is how long a sight of the marker allows writes and deletes. So a node that
	// wakes from a long pause looks again first, since another may have taken its place.
	markerLife = 10 * time.Second
	// spaceLife spares a server the question at every probe.
	spaceLife = 5 * time.Second
)

// ErrNoMarker means that the store answers, and has no marker.
var ErrNoMarker = errors.New("it has lost its " + MarkerName + ", so it is wiped, unmounted or swapped")

// ErrBadMarker means that the store answers with something else than a marker, as a web page would.
var ErrBadMarker = errors.New("its marker cannot be read")

var errNotSeen = errors.New("the node has not seen its store's marker lately")

// Marker says whose store it is.
type Marker struct {
	Format uint64 `json:"format"`
	// Cluster and Node are IDs. Name is for people.
	Cluster string `json:"cluster"`
	Node    string `json:"node"`
	Name    string `json:"name"`
	// Counter only rises, so a store that is restored from a backup shows an old one.
	Counter uint64 `json:"counter"`
}

// markerWatch is what the node last saw of its marker.
type markerWatch struct {
	// busy is held by a probe and by a write of the marker. A write that hangs thus shows as a probe that hangs.
	busy sync.Mutex

	mu  sync.Mutex
	own Marker
	// seen is when the last look that found the node's own marker began.
	seen    time.Time
	counter uint64
	// wrong is set while the store has no marker, or another node's.
	wrong error
	// unwritable is why the last write of the marker failed.
	unwritable error
	// unfit is from [Store.SetUnfit].
	unfit error

	space    store.Space
	measured time.Time
}

func (w *markerWatch) change(change func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	change()
}

// usable returns why the store must be left alone just now, or nil.
func (w *markerWatch) usable() error {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.wrong != nil {
		return fmt.Errorf("the store is not this node's: %w", w.wrong)
	}
	if w.unfit == nil && time.Since(w.seen) > markerLife {
		return errNotSeen
	}
	return w.unfit
}

// ReadMarker returns the marker that the store has, whoever's it is.
func (s *Store) ReadMarker(ctx context.Context) (m Marker, err error) {
	ctx, cancel := context.WithTimeout(ctx, markerTimeout)
	defer cancel()
	body, _, err := s.driver.Get(ctx, MarkerName, 0, largestMarker)
	if errors.Is(err, store.ErrNotExist) {
		return m, ErrNoMarker
	}
	if err != nil {
		return m, err
	}
	defer func() { _ = body.Close() }() // it was only read
	data, err := io.ReadAll(body)
	if err != nil {
		return m, err
	}
	if err := format.DecodeJSON(MarkerName, data, markerFormat, &m); err != nil {
		return m, fmt.Errorf("%w: %w", ErrBadMarker, err)
	}
	return m, nil
}

// Expect says which marker is this node's.
func (s *Store) Expect(own Marker) {
	own.Format = markerFormat
	s.marker.change(func() { s.marker.own = own })
}

// Claim writes the marker of [Store.Expect] over any other, and reads it back. It fails for a store that
// ignores case, where two keys could have one file.
func (s *Store) Claim(ctx context.Context) error {
	s.marker.busy.Lock()
	defer s.marker.busy.Unlock()
	if err := s.writeMarker(ctx, s.marker.own.Counter); err != nil {
		return fmt.Errorf("writing its marker: %w", err)
	}
	if _, err := s.driver.Stat(ctx, storepath.Reserved+strings.ToUpper(strings.TrimPrefix(MarkerName, storepath.Reserved))); err == nil {
		return errors.New("it ignores the case of names, so two keys could meet in one file")
	}
	_, err := s.look(ctx)
	return err
}

func (s *Store) writeMarker(ctx context.Context, counter uint64) error {
	ctx, cancel := context.WithTimeout(ctx, markerTimeout)
	defer cancel()
	m := s.marker.own
	m.Counter = counter
	data, _ := json.Marshal(m) // none of its fields can fail
	return s.driver.Put(ctx, MarkerName, uint64(len(data)), bytes.NewReader(data))
}

// look reads the marker, notes what it finds, and returns the counter. The caller must hold
// busy, since a server that writes in place would show half of a marker that is being written.
func (s *Store) look(ctx context.Context) (counter uint64, err error) {
	w, began := &s.marker, time.Now()
	m, err := s.ReadMarker(ctx)
	w.mu.Lock()
	defer w.mu.Unlock()
	switch {
	case errors.Is(err, ErrNoMarker):
		w.wrong = err
	case err != nil:
		return 0, err
	case m.Node != w.own.Node:
		w.wrong = fmt.Errorf("it has the marker of another node, %.100q", m.Name)
	default:
		w.wrong, w.seen, w.counter = nil, began, m.Counter
	}
	return m.Counter, w.wrong
}

// CheckMarker fails unless the store has this node's marker at some moment during the call.
// Calls that come together share one look.
func (s *Store) CheckMarker(ctx context.Context) error {
	w, asked, done := &s.marker, time.Now(), make(chan error, 1)
	go func() {
		w.busy.Lock()
		defer w.busy.Unlock()
		var err error
		var answered bool
		w.change(func() { answered = w.wrong == nil && w.seen.After(asked) })
		if !answered {
			_, err = s.look(ctx)
		}
		done <- err
	}()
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

// SetUnfit makes the store fail its probes, and refuse reads and writes, for a reason. nil ends that.
func (s *Store) SetUnfit(reason error) { s.marker.change(func() { s.marker.unfit = reason }) }

// Probe implements cluster.AttachedStore.
func (s *Store) Probe() (err error) {
	w := &s.marker
	w.busy.Lock()
	defer w.busy.Unlock()
	if _, err = s.look(s.closing); err == nil && time.Since(w.measured) > spaceLife {
		_, _ = s.Measure(s.closing) // without an answer, the last one stands
	}
	w.change(func() { err = errors.Join(err, w.unfit, w.unwritable) })
	return err
}

// Measure asks the store for its size. Only the first call may come from outside [Store.Probe].
func (s *Store) Measure(ctx context.Context) (store.Space, error) {
	ctx, cancel := context.WithTimeout(ctx, markerTimeout)
	defer cancel()
	space, err := s.driver.Space(ctx)
	s.marker.change(func() {
		if s.marker.measured = time.Now(); err == nil {
			s.marker.space = space
		}
	})
	return space, err
}

// Free implements cluster.AttachedStore.
func (s *Store) Free() (bytes uint64, known bool) {
	s.marker.change(func() { bytes, known = s.marker.space.Free, s.marker.space.Total > 0 })
	return bytes, known
}

// Counter implements cluster.AttachedStore.
func (s *Store) Counter() (counter uint64, known bool) {
	s.marker.change(func() { counter, known = s.marker.counter, s.marker.wrong == nil && !s.marker.seen.IsZero() })
	return counter, known
}

// SetCounter implements cluster.AttachedStore.
func (s *Store) SetCounter(ctx context.Context, least, next uint64) error {
	w := &s.marker
	w.busy.Lock()
	defer w.busy.Unlock()
	counter, err := s.look(ctx)
	if err != nil {
		return err
	}
	if counter < least {
		return errors.New("the store has gone back in time")
	}
	// A write that is cut short can leave some servers with half a marker, or none.
	err = s.writeMarker(s.closing, next)
	w.change(func() {
		if w.unwritable = err; err == nil {
			w.counter = next
		} else if errors.Is(err, store.ErrFull) {
			w.unwritable = nil // it still serves reads and deletes
		}
	})
	return err
}
