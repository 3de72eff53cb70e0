package dir

import (
	"context"
	"errors"
	"fmt"
	"os"
	"sync/atomic"

	"github.com/placer/placer/internal/objects/store"
	"github.com/placer/placer/internal/objects/store/stream"
)

// mostAbandoned limits the threads that a hung file system can take.
const mostAbandoned = 512

// inTop runs work on the open top folder. Nothing interrupts a call to a hung disk or NFS
// server, so work has a goroutine of its own, which is left behind if it stalls or ctx ends.
func inTop[T any](ctx context.Context, s *Store, work func(context.Context, *stream.Watchdog, *os.Root) (T, error)) (T, error) {
	var none, value T
	if ctx.Err() != nil {
		return none, context.Cause(ctx)
	}
	if s.abandoned.Load() >= mostAbandoned {
		return none, errors.New("the file system hangs")
	}
	ctx, dog := stream.Watch(ctx)
	defer dog.Stop()
	done := make(chan error, 1)
	go func() {
		top, err := s.openTop()
		if err == nil {
			value, err = work(ctx, dog, top)
			release(top)
		}
		done <- err
	}()
	select {
	case err := <-done:
		return value, classify(err)
	case <-ctx.Done():
		s.abandoned.Add(1)
		go func() {
			<-done
			s.abandoned.Add(-1)
		}()
		return none, context.Cause(ctx)
	}
}

// change settles the race between a goroutine that is about to rename or remove a file, and a caller that gives it up.
type change struct{ state atomic.Int32 }

const (
	preparing = iota
	begun
	calledOff
)

// apply makes the change and syncs its folder, unless the caller has gone.
func (c *change) apply(folder *os.Root, do func() error) error {
	if !c.state.CompareAndSwap(preparing, begun) {
		return context.Canceled
	}
	if err := do(); err != nil {
		c.state.Store(calledOff)
		return err
	}
	if err := syncFolder(folder); err != nil {
		return errors.New(err.Error()) // it is of no other kind, since the change may last
	}
	return nil
}

// outcome is given the call's error. Afterwards the change cannot begin.
func (c *change) outcome(err error) error {
	if c.state.Swap(calledOff) == begun && err != nil {
		return fmt.Errorf("%w: %w", store.ErrUnanswered, err)
	}
	return err
}
