package files

import (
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

func (s *Store) stream(ctx context.Context, f *File, w io.Writer) error {
	group, ctx := errgroup.WithContext(ctx)
	// The fetches run side by side, and their answers queue in the file's order.
	queue := make(chan chan [][]byte, fetchesInFlight-1)
	group.Go(func() error {
		err := s.inBatches(ctx, f, func(refs []ref) error {
			answer := make(chan [][]byte, 1)
			select {
			case queue <- answer:
			case <-ctx.Done():
				return ctx.Err()
			}
			group.Go(func() error {
				chunks, err := s.fetch(ctx, refs)
				if err == nil {
					answer <- chunks
				}
				return err
			})
			return nil
		})
		if err == nil {
			close(queue)
		}
		return err
	})
	group.Go(func() error { return writeInOrder(ctx, f, queue, w) })
	return group.Wait()
}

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

func writeInOrder(ctx context.Context, f *File, queue <-chan chan [][]byte, w io.Writer) error {
	whole := sha256.New()
	for {
		var answer chan [][]byte
		select {
		case answer = <-queue:
		case <-ctx.Done():
			return ctx.Err()
		}
		if answer == nil {
			break
		}
		select {
		case chunks := <-answer:
			for _, data := range chunks {
				whole.Write(data)
				if _, err := w.Write(data); err != nil {
					return err
				}
			}
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	if got := client.Checksum(whole.Sum(nil)); got != f.Checksum {
		return damaged("its SHA-256 is %s, not %s", got, f.Checksum)
	}
	return nil
}
