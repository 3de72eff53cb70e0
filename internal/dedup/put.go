package dedup

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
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
	if err := s.commit(ctx, f, u.pins); err != nil {
		return PutResult{}, err
	}
	// The file is stored. A collection tidies up if these fail.
	if _, err := s.dropShadowed(ctx, name); err == nil {
		_ = s.unpin(ctx, u.pins)
	}
	return PutResult{f, u.newChunks, u.newBytes}, nil
}

func (s *Store) commit(ctx context.Context, f *File, p pins) error {
	if err := s.confirm(ctx, f, p); err != nil {
		return err
	}
	f.Time = s.now().UTC().Truncate(time.Second)
	life, err := s.publish(ctx, f)
	if err != nil {
		return err
	}
	// The process may have been paused since it last looked.
	if err = s.confirm(ctx, f, p); errors.Is(err, errAbandoned) {
		_, failed := s.delete(ctx, life)
		return errors.Join(err, failed)
	}
	return err
}

// confirm checks that a put's chunks are all there. If it has lost its pins,
// that stamps them against the collections that have begun.
func (s *Store) confirm(ctx context.Context, f *File, p pins) error {
	if hold, err := s.pinsHold(ctx, p); hold || err != nil {
		return err
	}
	var waiting []ref
	flush := func() error {
		outcomes, err := s.have(ctx, waiting)
		waiting = waiting[:0]
		if slices.ContainsFunc(outcomes, func(o client.Outcome) bool { return o.Status == client.Missing || o.Status == client.Conflict }) {
			return errAbandoned
		}
		return err
	}
	err := s.walk(ctx, f.root, f.depth, func(r ref, _ int) (bool, error) {
		if waiting = append(waiting, r); len(waiting) == keysPerCall {
			return true, flush()
		}
		return true, nil
	})
	switch {
	case errors.Is(err, ErrDamaged):
		return fmt.Errorf("%w (%s)", errAbandoned, err.Error())
	case err != nil:
		return err
	default:
		return flush()
	}
}
