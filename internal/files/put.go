package files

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

var (
	errAbandoned      = errors.New("a collection took this put for abandoned, and deleted some of its chunks; put the file again")
	errAbandonedOften = errors.New("collections keep taking puts for abandoned; give them a longer --abandon-after")
)

// PutResult is a file that was put. The counts leave out index pages.
type PutResult struct {
	*File
	NewChunks, NewBytes uint64
}

// Put stores the bytes of r as a file, replacing any of that name in one step.
// It reads r once, and sends only the chunks that the namespace lacks. After an
// error the name holds what it held before, or else the whole new file.
//
// progress, if not nil, is told how many bytes are done, one call at a time.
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
	id, err := s.commit(ctx, f, &u.pins)
	if err != nil {
		return PutResult{}, err
	}
	// The file is stored. A collection tidies up if these fail.
	if _, err := s.dropShadowed(ctx, name, id); err == nil {
		_ = s.unpin(ctx, u.pins)
	}
	return PutResult{f, u.newChunks, u.newBytes}, nil
}

// commit publishes f, unless a collection has abandoned a put since f's pins were seen.
func (s *Store) commit(ctx context.Context, f *File, p *pins) (client.Reservation, error) {
	for range publishAttempts {
		fence, err := s.confirm(ctx, f, p)
		if err != nil {
			return client.Reservation{}, err
		}
		f.Time = s.now().UTC().Truncate(time.Second)
		if id, err := s.publish(ctx, f, fence); !errors.Is(err, errFenced) {
			return id, err
		}
	}
	return client.Reservation{}, errAbandonedOften
}

// confirm returns a fence within which a put's chunks stay pinned. If the put
// has lost its pins, it makes new ones, and checks that the chunks are all there.
func (s *Store) confirm(ctx context.Context, f *File, p *pins) (fence uint64, err error) {
	for range publishAttempts {
		if fence, err = s.client.Fence(ctx, s.namespace); err != nil {
			return 0, err
		}
		if hold, err := s.pinsHold(ctx, *p); hold || err != nil {
			return fence, err
		}
		if err = s.pinAgain(ctx, f, p); errors.Is(err, ErrDamaged) {
			_ = s.unpin(ctx, *p) // a collection removes what is left
			return 0, fmt.Errorf("%w (%s)", errAbandoned, err.Error())
		} else if err != nil {
			return 0, err
		}
	}
	return 0, errAbandonedOften
}

// pinAgain replaces p. The new pins have another ID, since a collection may still be deleting the old ones.
func (s *Store) pinAgain(ctx context.Context, f *File, p *pins) error {
	if err := s.unpin(ctx, *p); err != nil {
		return err
	}
	*p = newPins()
	if err := s.takeLease(ctx, f.Name, p); err != nil {
		return err
	}
	return s.inRuns(ctx, f, func(refs []ref) error {
		if err := s.putPin(ctx, f.Name, p.next(), refs); err != nil {
			return err
		}
		return s.stamp(ctx, refs)
	})
}
