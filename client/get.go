package client

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"

	"google.golang.org/grpc/codes"

	placerv1 "github.com/placer/placer/proto/placer/v1"
)

// GetOptions narrows [Client.Get]. The zero value reads the whole object.
type GetOptions struct {
	// Offset may equal the size; past it is [ErrRange].
	Offset uint64
	// Length is the most bytes to read; 0 means all the rest.
	Length uint64
	// Checksum, if not zero, makes an object with other bytes [ErrNotFound]. It
	// ties a read to an earlier [Client.Stat].
	Checksum Checksum
	// Generation, if not 0, does the same for an object that has no checksum.
	Generation uint64
}

// ObjectReader reads an object, and resumes on another node if one
// fails. It returns [io.EOF] only after the last byte that was asked for.
type ObjectReader struct {
	// Info describes the whole object, also when a range is read.
	Info ObjectInfo

	ctx    context.Context
	stream resumableStream[placerv1.GetObjectResponse]
	// request asks for what has yet to arrive.
	request *placerv1.GetObjectRequest
	// arrived has bytes that the caller has not read yet, and err is what follows them.
	arrived []byte
	err     error
}

// Get opens a managed object, or an external one in attached stores. Its errors are those of [Client.Stat]. The
// caller must close the reader. For many small objects, [Client.GetBatch] is much faster.
func (c *Client) Get(ctx context.Context, namespace, key string, opts GetOptions) (*ObjectReader, error) {
	if err := checkText(namespace, key); err != nil {
		return nil, err
	}
	r := &ObjectReader{ctx: ctx, request: &placerv1.GetObjectRequest{
		Namespace: namespace, Key: key, Offset: opts.Offset, Length: opts.Length, Generation: opts.Generation,
	}}
	if opts.Checksum != (Checksum{}) {
		r.request.Sha256 = opts.Checksum[:]
	}
	r.stream = resumableStream[placerv1.GetObjectResponse]{conn: c.conn, what: "the read"}
	r.stream.open = func(ctx context.Context, n *node) (placerv1.ObjectService_GetObjectClient, error) {
		return placerv1.NewObjectServiceClient(n).GetObject(ctx, r.request)
	}
	first, err := r.receive()
	if err != nil {
		return nil, err
	}
	r.Info = objectInfo(first.GetInfo())
	// A resumed read must get the same bytes.
	if r.request.Sha256 = first.GetInfo().GetSha256(); len(r.request.Sha256) == 0 {
		r.request.Generation = r.Info.Generation
	}
	if rest := r.Info.Size - opts.Offset; opts.Length == 0 || opts.Length > rest {
		r.request.Length = rest
	}
	r.accept(first.GetData())
	return r, nil
}

func (r *ObjectReader) accept(data []byte) {
	if uint64(len(data)) > r.request.Length {
		r.err = &failure{code: codes.Internal, message: "the node sent more bytes than were asked for"}
		return
	}
	r.arrived = data
	r.request.Offset += uint64(len(data))
	r.request.Length -= uint64(len(data))
	if r.request.Length == 0 {
		r.err = io.EOF
		_, _ = r.stream.receive() // reading the stream's end saves the node a reset
	}
}

func (r *ObjectReader) receive() (*placerv1.GetObjectResponse, error) {
	response, err := r.stream.next(r.ctx)
	if errors.Is(err, io.EOF) {
		err = &failure{code: codes.Unavailable, message: fmt.Sprintf("%v: the read of %q ended early", ErrUnavailable, r.request.Key)}
	}
	return response, err
}

// fill reports whether there are bytes to hand over.
func (r *ObjectReader) fill() bool {
	for len(r.arrived) == 0 && r.err == nil {
		var response *placerv1.GetObjectResponse
		if response, r.err = r.receive(); r.err == nil {
			r.accept(response.GetData())
		}
	}
	return len(r.arrived) > 0
}

// Read implements [io.Reader].
func (r *ObjectReader) Read(p []byte) (int, error) {
	if !r.fill() {
		return 0, r.err
	}
	n := copy(p, r.arrived)
	r.arrived = r.arrived[n:]
	return n, nil
}

// WriteTo implements [io.WriterTo].
func (r *ObjectReader) WriteTo(w io.Writer) (total int64, err error) {
	for r.fill() {
		n, err := w.Write(r.arrived)
		r.arrived = r.arrived[n:]
		total += int64(n)
		if err != nil {
			return total, err
		}
	}
	if errors.Is(r.err, io.EOF) {
		return total, nil
	}
	return total, r.err
}

// Close ends the read.
func (r *ObjectReader) Close() error {
	r.stream.close()
	r.arrived, r.err = nil, fs.ErrClosed
	return nil
}

// GetResult is one object, read whole.
type GetResult struct {
	// ObjectInfo has only Key unless Found.
	ObjectInfo
	Found bool
	Data  []byte
}

// GetBatch reads many objects into memory, and is much faster than
// [Client.Get] for small ones. One that is certainly not stored is a result,
// not an error.
func (c *Client) GetBatch(ctx context.Context, namespace string, keys []string) ([]GetResult, error) {
	return inCalls(namespace, keys, bareKey, func(batch []string) ([]GetResult, error) {
		results := make([]GetResult, 0, len(batch))
		for len(results) < len(batch) {
			// A call answers a few MiB, so asking for far more is wasted.
			asked := batch[len(results):min(len(results)+1024, len(batch))]
			response, err := c.objects.GetObjects(ctx, &placerv1.GetObjectsRequest{Namespace: namespace, Keys: asked})
			if err != nil {
				return results, err
			}
			if n := len(response.GetResults()); n == 0 || n > len(asked) {
				return results, miscounted(n, len(asked))
			}
			for i, r := range response.GetResults() {
				result := GetResult{objectInfo(r.GetInfo()), r.GetInfo() != nil, r.GetData()}
				if r.GetOmitted() {
					if result, err = c.getWhole(ctx, namespace, asked[i]); err != nil {
						return results, err
					}
				}
				if !result.Found {
					result.Key = asked[i]
				}
				results = append(results, result)
			}
		}
		return results, nil
	})
}

func (c *Client) getWhole(ctx context.Context, namespace, key string) (GetResult, error) {
	r, err := c.Get(ctx, namespace, key, GetOptions{})
	if errors.Is(err, ErrNotFound) {
		return GetResult{}, nil
	}
	if err != nil {
		return GetResult{}, err
	}
	data, err := io.ReadAll(r)
	return GetResult{r.Info, true, data}, errors.Join(err, r.Close())
}
