package files

import (
	"context"
	"errors"
	"io"
	"sync"

	"golang.org/x/sync/errgroup"
)

// Check looks for files with a prefix that could not be read: those whose
// manifest, index or chunks the directory lacks, or has no copy of. With deep it
// reads every byte instead. It changes nothing, and may run beside writers.
//
// report hears of each file, one call at a time, with what is wrong with it or nil.
func (s *Store) Check(ctx context.Context, prefix string, deep bool, report func(name string, harm error) error) error {
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(walksAtOnce)
	var mu sync.Mutex
	for entry, err := range s.List(ctx, prefix) {
		group.Go(func() error {
			harm := entry.Err
			if err == nil && harm == nil {
				if harm = s.checkFile(ctx, entry.File, deep); !isHarm(harm) {
					err = harm
				}
			}
			if err != nil {
				return err
			}
			mu.Lock()
			defer mu.Unlock()
			return report(entry.Name, harm)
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
	if isHarm(err) && s.outlived(ctx, f) {
		return nil
	}
	return err
}

// outlived reports whether a file has been removed or replaced, so that its chunks may rightly be gone.
func (s *Store) outlived(ctx context.Context, f *File) bool {
	now, err := s.Stat(ctx, f.Name)
	return errors.Is(err, ErrNotFound) || err == nil && now.Checksum != f.Checksum
}
