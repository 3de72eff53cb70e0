package files

import (
	"context"
	"crypto/sha256"
	"fmt"
	"io"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/placer/placer/client"
	"github.com/placer/placer/hashing"
	"github.com/placer/placer/internal/each"
)

const (
	// A put holds batchesInFlight + 2 batches in memory.
	batchBytes      = 4 << 20
	batchesInFlight = 4
	// recentChunks bounds the memory of which chunks this put has handled.
	recentChunks = 1 << 14
)

// chunk is a part of the input, or an index page, that is to be uploaded.
type chunk struct {
	ref
	data []byte
	page bool
}

// batch is the chunks for a stretch of the input, without repeats.
type batch struct {
	chunks []chunk
	input  uint64
}

// scan cuts r, describes it in f, and passes its chunks to send.
func scan(r io.Reader, f *File, send func(batch) error) error {
	var next batch
	recent := map[client.Checksum]bool{}
	add := func(p chunk) {
		if len(recent) == recentChunks {
			clear(recent)
		}
		if !recent[p.sum] {
			recent[p.sum], next.chunks = true, append(next.chunks, p)
		}
	}
	index := indexer{store: func(r ref, page []byte) { add(chunk{r, page, true}) }}
	whole, sketcher := sha256.New(), hashing.NewSketcher(sketchSeed, sketchSize)
	for data, err := range cut(r) {
		if err != nil {
			return fmt.Errorf("reading the input: %w", err)
		}
		leaf := refTo(data)
		whole.Write(data)
		sketcher.Add(string(leaf.sum[:]))
		f.Size, f.Chunks = f.Size+uint64(len(data)), f.Chunks+1
		add(chunk{ref: leaf, data: data})
		index.add(0, leaf)
		next.input += uint64(len(data))
		if next.input >= batchBytes {
			if err := send(next); err != nil {
				return err
			}
			next = batch{}
		}
	}
	f.root, f.depth = index.finish()
	f.Checksum, f.sketch = client.Checksum(whole.Sum(nil)), sketcher.Sketch()
	return send(next)
}

// upload is the state of one put.
type upload struct {
	*Store
	name     string
	pins     pins
	progress func(bytes uint64)

	mu                        sync.Mutex
	done, newChunks, newBytes uint64
}

// run stores the chunks of r, and describes them in f. It does not wait for a
// read that is blocked when ctx ends or an upload fails.
func (u *upload) run(ctx context.Context, r io.Reader, f *File) error {
	if err := u.takeLease(ctx, u.name, &u.pins); err != nil {
		return err
	}
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(batchesInFlight)
	batches, scanned := make(chan batch), make(chan error, 1)
	go func() {
		scanned <- scan(r, f, func(b batch) error {
			select {
			case batches <- b:
				return nil
			case <-ctx.Done():
				return ctx.Err()
			}
		})
	}()
	for {
		var err error
		select {
		case b := <-batches:
			var pin string
			if len(b.chunks) > 0 {
				pin = u.pins.next()
			}
			group.Go(func() error { return u.send(ctx, pin, b) })
			continue
		case err = <-scanned:
		case <-ctx.Done():
			err = ctx.Err()
		}
		if failed := group.Wait(); failed != nil {
			return failed
		}
		return err
	}
}

func (u *upload) send(ctx context.Context, pin string, b batch) error {
	missing, err := u.pinAndAsk(ctx, pin, b.chunks)
	if err != nil {
		return err
	}
	blobs := each.Map(missing, func(c chunk) client.Blob { return client.Blob{Key: c.key(), Data: c.data} })
	results, err := u.client.PutBatch(ctx, u.namespace, blobs)
	if err != nil {
		return err
	}
	u.mu.Lock()
	defer u.mu.Unlock()
	for i, r := range results {
		if r.Status == client.Conflict {
			return fmt.Errorf("the chunk %s: %w", blobs[i].Key, client.ErrConflict)
		}
		if r.Status == client.Committed && !missing[i].page {
			u.newChunks, u.newBytes = u.newChunks+1, u.newBytes+uint64(missing[i].size)
		}
	}
	u.done += b.input
	if u.progress != nil {
		u.progress(u.done)
	}
	return nil
}

// pinAndAsk pins chunks, and then asks which of them the cluster lacks.
func (u *upload) pinAndAsk(ctx context.Context, key string, chunks []chunk) (missing []chunk, err error) {
	if len(chunks) == 0 {
		return nil, nil
	}
	refs := each.Map(chunks, func(c chunk) ref { return c.ref })
	if err := u.putPin(ctx, u.name, key, refs); err != nil {
		return nil, err
	}
	outcomes, err := u.have(ctx, refs)
	for i, o := range outcomes {
		if o.Status != client.Exists {
			missing = append(missing, chunks[i])
		}
	}
	return missing, err
}

func (s *Store) have(ctx context.Context, refs []ref) ([]client.Outcome, error) {
	return s.client.Have(ctx, s.namespace, each.Map(refs, ref.fingerprint))
}
