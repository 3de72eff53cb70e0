package files

import (
	"context"
	"errors"
	"fmt"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/each"
)

// inRuns passes all of a file's chunks and index pages to call, as many at a time as fit one call.
func (s *Store) inRuns(ctx context.Context, f *File, call func([]ref) error) error {
	var run []ref
	err := s.walk(ctx, f.root, f.depth, func(r ref, _ int) (bool, error) {
		run = append(run, r)
		if len(run) < keysPerCall {
			return true, nil
		}
		full := run
		run = nil
		return true, call(full)
	})
	if err != nil {
		return err
	}
	return call(run)
}

// stampChunks checks that a file's chunks are there, and keeps them from the collections that have begun.
func (s *Store) stampChunks(ctx context.Context, f *File) error {
	return s.inRuns(ctx, f, func(refs []ref) error { return s.stamp(ctx, refs) })
}

func (s *Store) stamp(ctx context.Context, refs []ref) error {
	outcomes, err := s.have(ctx, refs)
	for i, o := range outcomes {
		if o.Status == client.Missing || o.Status == client.Conflict {
			return missingChunk(refs[i].key())
		}
	}
	return err
}

// locateChunks checks that the directory has a copy of each of a file's chunks. It changes nothing.
func (s *Store) locateChunks(ctx context.Context, f *File) error {
	return s.inRuns(ctx, f, func(refs []ref) error {
		keys := each.Map(refs, ref.key)
		records, err := s.client.Locate(ctx, s.namespace, keys)
		for i, r := range records {
			switch {
			case r.Unconfirmed:
				return fmt.Errorf("%w: the directory could not be asked about the chunks of %q", client.ErrUnavailable, f.Name)
			case r.State == client.StatePending: // as a lost one is while it is put again
				return damaged("the chunk %s is being put again", keys[i])
			case !written(r):
				return missingChunk(keys[i])
			case lost(r):
				return damaged("no copy is left of the chunk %s", keys[i])
			case r.Checksum != refs[i].sum:
				return damaged("the chunk %s holds other bytes", keys[i])
			}
			if err := s.checkReadable(r, "the chunk "+keys[i]); err != nil {
				return err
			}
		}
		return err
	})
}

// isDamage reports whether err is about the file, and not about reaching it.
func isDamage(err error) bool {
	return errors.Is(err, ErrDamaged) || status.Code(err) == codes.DataLoss
}

// newerIsIncomplete reports whether the newer of two versions lacks a chunk. Then a
// collection took its put for abandoned, an earlier release published it all the
// same, and the older one is the file.
// A chunk that is only lost or damaged shows no such thing.
func (s *Store) newerIsIncomplete(ctx context.Context, p slots) (bool, error) {
	err := s.locateChunks(ctx, p[p.current()].File)
	if isMissing(err) {
		// If the older one is no better, there is nothing to fall back on.
		if err = s.locateChunks(ctx, p[1-p.current()].File); err == nil {
			return true, nil
		}
	}
	if isDamage(err) {
		err = nil
	}
	return false, err
}

// visibleVersion returns the version that a reader is to see, or nil.
func (s *Store) visibleVersion(ctx context.Context, name string, p slots) (*version, error) {
	for p.full() && !p[p.current()].Unconfirmed {
		incomplete, err := s.newerIsIncomplete(ctx, p)
		if err != nil {
			return nil, err
		}
		if !incomplete {
			break
		}
		// Or else both have been replaced and collected since they were read.
		before := p
		if p, err = s.readSlots(ctx, name); err != nil {
			return nil, err
		}
		if p.same(before) {
			return p[1-p.current()], nil
		}
	}
	return p[p.current()], nil
}
