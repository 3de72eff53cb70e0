package attached

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/placer/placer/internal/format"
	"github.com/placer/placer/internal/format/storepath"
	"github.com/placer/placer/internal/objects/store"
)

const (
	// CounterName is the file that shows a store which has been restored from a backup.
	CounterName = storepath.Reserved + "counter.json"
	// spaceLife spares a server the question at every probe.
	spaceLife = 5 * time.Second
)

// Counter is that file's content. It only rises.
type Counter struct {
	Format  uint64 `json:"format"`
	Counter uint64 `json:"counter"`
}

// probes is what the node's regular looks at its store have found.
type probes struct {
	// busy is held by a probe and by a write of the counter. A write that hangs thus shows as a probe that hangs.
	busy sync.Mutex
	// unwritable is why the last write of the counter failed, and measured is when the store was last asked for its size. busy guards them.
	unwritable error
	measured   time.Time

	// These are nil while they are not known.
	counter atomic.Pointer[uint64]
	space   atomic.Pointer[store.Space]
}

// Probe implements cluster.AttachedStore.
func (s *Store) Probe() error {
	p := &s.probes
	p.busy.Lock()
	defer p.busy.Unlock()
	if _, err := s.readCounter(s.closing); err != nil {
		return err
	}
	if time.Since(p.measured) > spaceLife {
		p.measured = time.Now()
		_, _ = s.Measure(s.closing) // without an answer, the last one stands
	}
	return cmp.Or(s.marker.usable(), p.unwritable)
}

// readCounter takes a counter that is missing or torn for 0, which has the node check its copies. The caller must hold busy.
func (s *Store) readCounter(ctx context.Context) (uint64, error) {
	var c Counter
	err := s.readOwnFile(ctx, CounterName, &c)
	if errors.Is(err, store.ErrNotExist) || errors.Is(err, ErrUnreadable) && !errors.Is(err, format.ErrNewer) {
		c, err = Counter{}, nil
	}
	if err == nil {
		err = s.look(ctx) // the counter of another store says nothing
	}
	if err != nil {
		s.probes.counter.Store(nil)
		return 0, err
	}
	s.probes.counter.Store(&c.Counter)
	return c.Counter, nil
}

// Counter implements cluster.AttachedStore.
func (s *Store) Counter() (counter uint64, known bool) {
	if c := s.probes.counter.Load(); c != nil {
		return *c, true
	}
	return 0, false
}

// SetCounter implements cluster.AttachedStore.
func (s *Store) SetCounter(ctx context.Context, least, next uint64) error {
	p := &s.probes
	p.busy.Lock()
	defer p.busy.Unlock()
	counter, err := s.readCounter(ctx)
	if err != nil {
		return err
	}
	if counter < least {
		return errors.New("the store has gone back in time")
	}
	// Not under ctx: a write that is given up could arrive late, and pass for a restore.
	if p.unwritable = s.writeOwnFile(s.closing, CounterName, Counter{ownFormat, next}); p.unwritable == nil {
		p.counter.Store(&next)
	}
	if err = p.unwritable; errors.Is(err, store.ErrFull) {
		p.unwritable = nil // it still serves reads and deletes
	}
	return err
}

// Measure asks the store for its size.
func (s *Store) Measure(ctx context.Context) (store.Space, error) {
	ctx, cancel := context.WithTimeout(ctx, ownFileTimeout)
	defer cancel()
	space, err := s.driver.Space(ctx)
	if err == nil {
		s.probes.space.Store(&space)
	}
	return space, err
}

// Free implements cluster.AttachedStore.
func (s *Store) Free() (bytes uint64, known bool) {
	if space := s.probes.space.Load(); space != nil {
		return space.Free, true
	}
	return 0, false
}
