package dedup

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/placer/placer/client"
)

// unpinTime bounds the tidying after a failed put.
const unpinTime = 3 * time.Second

var errAbandoned = errors.New("a collection took this put for abandoned, and deleted some of its chunks; put the file again")

// PutResult is a file that was put. The counts leave out index pages.
type PutResult struct {
	*File
	NewChunks, NewBytes uint64
}

// Put stores the bytes of r as a file, replacing any of that name in one step.
// It reads r once, and sends only the chunks that the namespace lacks. After an
// error the name holds what it held before, or else the whole new file.
//
// progress, if not nil, hears how many bytes are done, one call at a time.
func (s *Store) Put(ctx context.Context, name string, r io.Reader, progress func(bytes uint64)) (PutResult, error) {
	if err := CheckName(name); err != nil {
		return PutResult{}, err
	}
	f, u := &File{Name: name}, &upload{Store: s, name: name, pins: newPins(), progress: progress}
	if err := u.run(ctx, r, f); err != nil {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), unpinTime)
		defer cancel()
		_ = s.unpin(ctx, u.pins) // a collection removes what is left
		return PutResult{}, err
	}
	// From here on a failure keeps the pins, as the manifest may yet arrive.
	life, err := s.commit(ctx, f, u.pins)
	if err != nil {
		return PutResult{}, err
	}
	// The file is stored. A collection tidies up if these fail.
	if _, err := s.dropShadowed(ctx, name, life); err == nil {
		_ = s.unpin(ctx, u.pins)
	}
	return PutResult{f, u.newChunks, u.newBytes}, nil
}

// commit publishes f, but only if no collection has raised the epoch since its
// chunks were confirmed. So a put that was taken for abandoned publishes nothing.
func (s *Store) commit(ctx context.Context, f *File, p pins) (client.Reservation, error) {
	for range publishAttempts {
		epoch, err := s.client.Epoch(ctx, s.namespace)
		if err == nil {
			err = s.confirm(ctx, f, p)
		}
		if err != nil {
			return client.Reservation{}, err
		}
		f.Time = s.now().UTC().Truncate(time.Second)
		if life, err := s.publish(ctx, f, epoch); !errors.Is(err, errEpochOver) {
			return life, err
		}
	}
	return client.Reservation{}, fmt.Errorf("collections keep beginning just before %q is published", f.Name)
}

// confirm checks that a put's chunks are all there. If it has lost its pins,
// that stamps them against the collections that have begun.
func (s *Store) confirm(ctx context.Context, f *File, p pins) error {
	if hold, err := s.pinsHold(ctx, p); hold || err != nil {
		return err
	}
	err := s.stampChunks(ctx, f)
	if errors.Is(err, ErrDamaged) {
		return fmt.Errorf("%w (%s)", errAbandoned, err.Error())
	}
	return err
}
