package files

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"

	"golang.org/x/sync/errgroup"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/each"
)

const (
	// fetchBytes, and one chunk more, fit one call.
	fetchBytes      = 2 << 20
	fetchesInFlight = 6
)

// fetch reads chunks, and checks each against its reference.
func (s *Store) fetch(ctx context.Context, refs []ref) ([][]byte, error) {
	keys := each.Map(refs, ref.key)
	if err := s.checkChunksReadable(ctx, keys); err != nil {
		return nil, err
	}
	results, err := s.client.GetBatch(ctx, s.namespace, keys)
	if err != nil {
		return nil, err
	}
	chunks := make([][]byte, len(refs))
	for i, r := range results {
		if !r.Found {
			return nil, missingChunk(keys[i])
		}
		if refTo(r.Data) != refs[i] {
			return nil, damaged("the chunk %s holds other bytes", keys[i])
		}
		chunks[i] = r.Data
	}
	return chunks, nil
}

// Get writes a file from [Store.Stat] to w. Each chunk is checked before it is
// written, so after an error w has a true start of the file.
func (s *Store) Get(ctx context.Context, f *File, w io.Writer) error {
	err := s.stream(ctx, f, w)
	if !errors.Is(err, ErrDamaged) {
		return err
	}
	if s.wasReplaced(ctx, f) {
		return fmt.Errorf("%q was removed or replaced while it was being read, and its chunks were collected", f.Name)
	}
	return fmt.Errorf("%q is damaged: %w", f.Name, err)
}

// stream fetches several batches of chunks at once. Each batch is written when the one before it has been.
func (s *Store) stream(ctx context.Context, f *File, w io.Writer) error {
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(fetchesInFlight)
	whole, latest := sha256.New(), make(chan struct{})
	close(latest)
	err := s.inBatches(ctx, f, func(refs []ref) error {
		previous, written := latest, make(chan struct{})
		latest = written
		group.Go(func() error {
			chunks, err := s.fetch(ctx, refs)
			if err != nil {
				return err
			}
			select {
			case <-previous:
			case <-ctx.Done():
				return ctx.Err()
			}
			for _, data := range chunks {
				whole.Write(data)
				if _, err := w.Write(data); err != nil {
					return err
				}
			}
			close(written)
			return nil
		})
		return ctx.Err()
	})
	if err := cmp.Or(group.Wait(), err); err != nil {
		return err
	}
	if got := client.Checksum(whole.Sum(nil)); got != f.Checksum {
		return damaged("its SHA-256 is %s, not %s", got, f.Checksum)
	}
	return nil
}

// inBatches passes a file's chunks to call in order, about fetchBytes at a time.
func (s *Store) inBatches(ctx context.Context, f *File, call func([]ref) error) error {
	var refs []ref
	var sent, total uint64
	err := s.walk(ctx, f.root, f.depth, func(r ref, depth int) (bool, error) {
		if depth > 0 {
			return true, nil
		}
		refs, total = append(refs, r), total+uint64(r.size)
		if total > f.Size {
			return false, damaged("its chunks hold more than its %d bytes", f.Size)
		}
		if total-sent < fetchBytes {
			return false, nil
		}
		full := refs
		refs, sent = nil, total
		return false, call(full)
	})
	switch {
	case err != nil:
		return err
	case total < f.Size:
		return damaged("its chunks hold %d of its %d bytes", total, f.Size)
	default:
		return call(refs)
	}
}
