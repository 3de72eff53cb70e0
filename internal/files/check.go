package files

import (
	"context"
	"errors"
	"io"
	"sync"

	"golang.org/x/sync/errgroup"
)

// Check looks for files with a prefix that could not be read: those whose
// manifest, index or chunks the directory lacks, or has no live copy of. With deep it
// reads every byte instead. It changes nothing, and may run beside writers.
//
// report is called for each file, one call at a time, with what is wrong with it or nil.
func (s *Store) Check(ctx context.Context, prefix string, deep bool, report func(name string, problem error) error) error {
	s, err := s.knowingAway(ctx)
	if err != nil {
		return err
	}
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(walksAtOnce)
	var mu sync.Mutex
	for entry, err := range s.List(ctx, prefix) {
		group.Go(func() error {
			problem := entry.Err
			if err == nil && problem == nil {
				problem = s.checkFile(ctx, entry.File, deep)
				if !isDamage(problem) && !errors.Is(problem, ErrUnreadable) {
					err = problem
				}
			}
			if err != nil {
				return err
			}
			mu.Lock()
			defer mu.Unlock()
			return report(entry.Name, problem)
		})
		if ctx.Err() != nil {
			group.Go(ctx.Err) // in case nothing else has noticed
			break
		}
	}
	return group.Wait()
}

func (s *Store) checkFile(ctx context.Context, f *File, deep bool) (err error) {
	if deep {
		err = s.stream(ctx, f, io.Discard)
	} else {
		err = s.locateChunks(ctx, f)
	}
	if isDamage(err) && s.wasReplaced(ctx, f) {
		return nil
	}
	return err
}

// wasReplaced reports whether a file has been removed or replaced, so that its chunks may rightly be gone.
func (s *Store) wasReplaced(ctx context.Context, f *File) bool {
	now, err := s.Stat(ctx, f.Name)
	return errors.Is(err, ErrNotFound) || err == nil && now.Checksum != f.Checksum
}
