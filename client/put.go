package client

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"

	"github.com/placer/placer/internal/each"
	"github.com/placer/placer/internal/rpc/buffers"
	"github.com/placer/placer/internal/rpc/fencing"
	"github.com/placer/placer/internal/wait"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

const (
	// An object up to this size goes in one message, and with others if there are any.
	smallObject = 1<<20 - 1<<16
	pieceBytes  = 256 << 10
	// mostRefusals of its fencing token are not charged to a put's time.
	mostRefusals = 4
)

// PutOptions says what is known of an object before it is read. With both size
// and checksum, a hit sends almost nothing and new bytes go straight to their
// holders. Otherwise a large object rests on the receiving node's disk first.
type PutOptions struct {
	// Size, if not 0, is the exact length. Any other is [ErrInvalid].
	Size uint64
	// Checksum, if not zero, is what the bytes must hash to. Any other is [ErrInvalid].
	Checksum Checksum
}

// PutResult is what happened to one managed object.
type PutResult struct {
	// ObjectInfo is what the key holds. In a Conflict, that is not what was sent.
	ObjectInfo
	// Status is [Committed] if the bytes were new, or [Exists]. In a batch it can
	// also be [Conflict] or [Refused].
	Status Status
}

// Put stores the bytes of r as a managed object, and returns once every holder
// has synced them. A key that holds other bytes is [ErrConflict]. If r fails,
// nothing is stored and its error is returned. A hit may leave r partly unread.
//
// It is safe to repeat, and repeats by itself if the object is under about
// 1 MiB, r is an [io.Seeker], or a busy node refuses it at the start. The
// client's time-out bounds each step, not the whole.
func (c *Client) Put(ctx context.Context, namespace, key string, r io.Reader, opts PutOptions) (PutResult, error) {
	if err := checkText(namespace, key); err != nil {
		return PutResult{}, err
	}
	memory := buffers.Take(int(min(opts.Size, smallObject)) + bytes.MinRead)
	clear(memory[:cap(memory)]) // r gets to see it
	head := bytes.NewBuffer(memory[:0])
	if _, err := head.ReadFrom(io.LimitReader(r, smallObject+1)); err != nil {
		return PutResult{}, fmt.Errorf("reading %q: %w", key, err)
	}
	if head.Len() <= smallObject {
		return c.putSmall(ctx, namespace, Blob{key, head.Bytes()}, opts)
	}
	return c.putLarge(ctx, namespace, key, head.Bytes(), r, opts)
}

// putLarge streams head and then r, again and again if it must and can.
func (c *Client) putLarge(ctx context.Context, namespace, key string, head []byte, r io.Reader, opts PutOptions) (PutResult, error) {
	seeker, repeatable := r.(io.Seeker)
	var rest int64
	if repeatable {
		var err error
		rest, err = seeker.Seek(0, io.SeekCurrent)
		repeatable = err == nil // a pipe is an *os.File too
	}
	var giveUp time.Time
	var earlier doubt
	for refusals := 0; ; {
		// Bytes that are sent only once need no fencing token, and could not answer a refusal of it.
		sending, used := ctx, c.conn.fencingToken.Load()
		if repeatable {
			sending = fencing.WithToken(ctx, used)
		}
		start := bytes.NewReader(head)
		result, err := c.putStream(sending, namespace, key, io.MultiReader(start, r), opts)
		untouched := start.Len() > 0 // r has not been read any further
		refused := repeatable && c.conn.staleToken(used, err)
		if !refused || refusals == mostRefusals {
			if giveUp.IsZero() {
				giveUp = time.Now().Add(c.conn.timeout)
			}
			if !repeatable && !untouched || !worthRepeating(ctx, err, giveUp) {
				return result, earlier.settle(ctx, c.conn, namespace, err)
			}
			earlier.note(fencing.Mark(err, used, start.Len() < len(head)))
		} else {
			refusals++
		}
		if untouched {
			continue
		}
		// With size and checksum the node reserves at once, and not after a long upload during which the fencing token may rise again.
		if refused && (opts.Size == 0 || opts.Checksum == Checksum{}) {
			if opts, err = measure(head, r.(io.ReadSeeker), rest, opts); err != nil {
				return result, fmt.Errorf("reading %q: %w", key, err)
			}
		}
		if _, seekErr := seeker.Seek(rest, io.SeekStart); seekErr != nil {
			return result, errors.Join(err, seekErr)
		}
	}
}

// measure fills in what opts lacks, from head and from r after an offset.
func measure(head []byte, r io.ReadSeeker, offset int64, opts PutOptions) (PutOptions, error) {
	if _, err := r.Seek(offset, io.SeekStart); err != nil {
		return opts, err
	}
	hash := sha256.New()
	size, err := io.Copy(hash, io.MultiReader(bytes.NewReader(head), r))
	return PutOptions{cmp.Or(opts.Size, uint64(size)), cmp.Or(opts.Checksum, Checksum(hash.Sum(nil)))}, err
}

// worthRepeating pauses, and reports whether a stream that ended in err should be opened again.
func worthRepeating(ctx context.Context, err error, giveUp time.Time) bool {
	var failed *failure
	return errors.As(err, &failed) && failed.transient() && time.Now().Before(giveUp) && wait.Sleep(ctx, 5*firstPause)
}

// putSmall takes the blob's memory over.
func (c *Client) putSmall(ctx context.Context, namespace string, blob Blob, opts PutOptions) (PutResult, error) {
	if opts.Size != 0 && opts.Size != uint64(len(blob.Data)) {
		return PutResult{}, invalid("key %q: got %d bytes, not the %d announced", blob.Key, len(blob.Data), opts.Size)
	}
	if opts.Checksum != (Checksum{}) && opts.Checksum != sha256.Sum256(blob.Data) {
		return PutResult{}, invalid("key %q: the bytes do not have the announced checksum", blob.Key)
	}
	reply, err := merged(ctx, c, &c.mergers.put, namespace, []Blob{blob}, func(ctx context.Context, to grpc.ClientConnInterface, all []Blob) ([]*placerv1.PutResult, error) {
		return putCall(ctx, to, namespace, all)
	})
	if err != nil {
		return PutResult{}, err
	}
	if reply.Failed == nil && !c.watched {
		buffers.Give(blob.Data)
	}
	results, err := putResults(reply.Answer[reply.First:][:1], nil)
	if err != nil {
		return PutResult{}, err
	}
	if results[0].Status == Conflict {
		return results[0], &failure{code: codes.AlreadyExists, message: fmt.Sprintf("key %q holds other bytes", blob.Key)}
	}
	return results[0], nil
}

func (c *Client) putStream(ctx context.Context, namespace, key string, r io.Reader, opts PutOptions) (PutResult, error) {
	w := c.watch(ctx, "the put")
	defer w.end()
	stream, err := c.objects.PutObject(w.ctx)
	if err != nil {
		return PutResult{}, err
	}
	request := &placerv1.PutObjectRequest{Namespace: namespace, Key: key}
	if opts.Size != 0 {
		request.Size = &opts.Size
	}
	if opts.Checksum != (Checksum{}) {
		request.Sha256 = opts.Checksum[:]
	}
	var sent int64
	for more := true; more; request = new(placerv1.PutObjectRequest) {
		piece := bytes.NewBuffer(make([]byte, 0, pieceBytes+bytes.MinRead))
		n, err := piece.ReadFrom(io.LimitReader(r, pieceBytes))
		if err != nil {
			return PutResult{}, fmt.Errorf("reading %q: %w", key, err)
		}
		sent += n
		request.Data = piece.Bytes()
		// A send fails once the node has answered, and the answer says why.
		more = w.step(0, func() error { return stream.Send(request) }) == nil && n == pieceBytes
		if more && sent == n {
			more = accepted(w, stream)
		}
	}
	var response *placerv1.PutObjectResponse
	// The node may have all the bytes yet to pass on: allow it 1 MB/s.
	err = w.step(time.Duration(sent)*time.Microsecond, func() (err error) {
		response, err = stream.CloseAndRecv()
		return err
	})
	if err != nil {
		return PutResult{}, err
	}
	if response.GetExisted() {
		return PutResult{objectInfo(response.GetInfo()), Exists}, nil
	}
	return PutResult{objectInfo(response.GetInfo()), Committed}, nil
}

// accepted waits until the node has taken a put on or refused it, while it can still be repeated.
func accepted(w *watchdog, stream grpc.ClientStream) bool {
	var header metadata.MD
	err := w.step(0, func() (err error) {
		header, err = stream.Header()
		return err
	})
	return err == nil && header != nil
}

// Blob is a managed object in memory.
type Blob struct {
	Key  string
	Data []byte
}

// A large blob fills a call, and so is the last in it.
func (b Blob) text() (string, int) {
	if len(b.Data) > smallObject {
		return b.Key, callBytes
	}
	return b.Key, len(b.Key) + len(b.Data) + 16
}

// PutBatch is [Client.Put] for many objects, and much faster for small ones.
// A [Conflict] is a result, not an error.
func (c *Client) PutBatch(ctx context.Context, namespace string, blobs []Blob) ([]PutResult, error) {
	return inCalls(namespace, blobs, func(batch []Blob) ([]PutResult, error) {
		last := batch[len(batch)-1]
		if len(last.Data) <= smallObject {
			return putResults(putCall(ctx, c.conn, namespace, batch))
		}
		results, err := c.PutBatch(ctx, namespace, batch[:len(batch)-1])
		if err != nil {
			return results, err
		}
		result, err := c.Put(ctx, namespace, last.Key, bytes.NewReader(last.Data), PutOptions{uint64(len(last.Data)), sha256.Sum256(last.Data)})
		if errors.Is(err, ErrConflict) {
			result.Status = Conflict
			result.ObjectInfo, err = c.Stat(ctx, namespace, last.Key)
		}
		if err != nil {
			return results, err
		}
		return append(results, result), nil
	})
}

func putCall(ctx context.Context, to grpc.ClientConnInterface, namespace string, batch []Blob) ([]*placerv1.PutResult, error) {
	response, err := placerv1.NewObjectServiceClient(to).PutObjects(ctx, &placerv1.PutObjectsRequest{
		Namespace: namespace, Blobs: messages(batch, func(b Blob, m *placerv1.Blob) { m.Key, m.Data = b.Key, b.Data }),
	})
	return answersFor(len(batch), response.GetResults(), err)
}

func putResults(answers []*placerv1.PutResult, err error) ([]PutResult, error) {
	if err != nil {
		return nil, err
	}
	var refused refusals
	results := each.Map(answers, func(r *placerv1.PutResult) PutResult {
		return PutResult{objectInfo(r.GetInfo()), refused.status(r.GetInfo().GetKey(), r.GetStatus(), r.GetReason())}
	})
	return results, refused.first
}
