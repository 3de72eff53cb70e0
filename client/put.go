package client

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"

	"github.com/placer/placer/internal/each"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

// An object up to smallObject bytes goes in one message, and with others if there are any.
const smallObject = 1<<20 - 1<<16

// PutOptions says what is known of an object before it is read. With both size
// and checksum, a hit sends almost nothing and new bytes go straight to their
// holders. Otherwise a large object rests on the receiving node's disk first.
type PutOptions struct {
	// Size, if not 0, is the exact length. Any other is [ErrInvalid].
	Size uint64
	// Checksum, if not zero, is what the bytes must hash to. Any other is [ErrInvalid].
	Checksum Checksum
}

// PutResult is what happened to one object.
type PutResult struct {
	// ObjectInfo is what the key holds. In a Conflict, that is not what was sent.
	ObjectInfo
	// Status is [Committed] if the bytes were new, or [Exists]. In a batch it can
	// also be [Conflict] or [Refused].
	Status Status
}

// Put stores the bytes of r, and returns once every holder has them. They go to the
// attached stores if the namespace is external, or if it is new and every node has such
// a store. Otherwise the object is managed. A key that holds other bytes is [ErrConflict]. If r fails,
// nothing is stored and its error is returned. A hit may leave r partly unread.
//
// It is safe to repeat, and repeats by itself if the object is under about
// 1 MiB, r is an [io.Seeker], or a busy node refuses it at the start. The
// client's time-out bounds each step, not the whole.
func (c *Client) Put(ctx context.Context, namespace, key string, r io.Reader, opts PutOptions) (PutResult, error) {
	if err := checkText(namespace, key); err != nil {
		return PutResult{}, err
	}
	head := bytes.NewBuffer(make([]byte, 0, min(opts.Size, smallObject)+bytes.MinRead))
	if _, err := head.ReadFrom(io.LimitReader(r, smallObject+1)); err != nil {
		return PutResult{}, fmt.Errorf("reading %q: %w", key, err)
	}
	if head.Len() <= smallObject {
		return c.putSmall(ctx, namespace, Blob{key, head.Bytes()}, opts)
	}
	large := upload{conn: c.conn, namespace: namespace, key: key, opts: opts, head: head.Bytes(), rest: r}
	return large.run(ctx)
}

func (c *Client) putSmall(ctx context.Context, namespace string, blob Blob, opts PutOptions) (PutResult, error) {
	if opts.Size != 0 && opts.Size != uint64(len(blob.Data)) {
		return PutResult{}, invalid("key %q: got %d bytes, not the %d announced", blob.Key, len(blob.Data), opts.Size)
	}
	if opts.Checksum != (Checksum{}) && opts.Checksum != sha256.Sum256(blob.Data) {
		return PutResult{}, invalid("key %q: the bytes do not have the announced checksum", blob.Key)
	}
	reply, err := merged(ctx, c, &c.mergers.put, namespace, []Blob{blob}, func(ctx context.Context, to grpc.ClientConnInterface, all []Blob) ([]*placerv1.PutResult, error) {
		return putCall(ctx, to, namespace, all, 0)
	})
	if err != nil {
		return PutResult{}, err
	}
	results, err := putResults(reply.Answer[reply.First:][:1], nil)
	if err != nil {
		return PutResult{}, err
	}
	if results[0].Status == Conflict {
		return results[0], &failure{code: codes.AlreadyExists, message: fmt.Sprintf("key %q: %s", blob.Key, reply.Answer[reply.First].GetReason())}
	}
	return results[0], nil
}

// Blob is an object in memory.
type Blob struct {
	Key  string
	Data []byte
}

// measure counts a large blob as a full call, so that it is always the last in its batch.
func (b Blob) measure() (string, int) {
	if len(b.Data) > smallObject {
		return b.Key, callBytes
	}
	return b.Key, len(b.Data) + 16
}

// PutBatch is [Client.Put] for many objects, and much faster for small ones.
// A [Conflict] is a result, not an error.
func (c *Client) PutBatch(ctx context.Context, namespace string, blobs []Blob) ([]PutResult, error) {
	return inCalls(namespace, blobs, Blob.measure, func(batch []Blob) ([]PutResult, error) {
		last := batch[len(batch)-1]
		if len(last.Data) <= smallObject {
			return putResults(putCall(ctx, c.conn, namespace, batch, 0))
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

// putCall is one PutObjects. If beforeFence is not 0, the put is refused once `file gc` has given
// up on this writer. That has nothing to do with fencing tokens.
func putCall(ctx context.Context, to grpc.ClientConnInterface, namespace string, batch []Blob, beforeFence uint64) ([]*placerv1.PutResult, error) {
	response, err := placerv1.NewObjectServiceClient(to).PutObjects(ctx, &placerv1.PutObjectsRequest{
		Namespace: namespace, BeforeFence: beforeFence,
		Blobs: each.Map(batch, func(b Blob) *placerv1.Blob { return &placerv1.Blob{Key: b.Key, Data: b.Data} }),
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
