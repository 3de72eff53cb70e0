package drivers

import (
	"context"
	"fmt"
	"io"
	"iter"

	"github.com/placer/placer/internal/objects/store"
)

// named begins each of a driver's errors with the operation and the file.
type named struct{ store.Store }

func failed(operation, name string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s %q: %w", operation, name, err)
}

func (n named) Put(ctx context.Context, name string, size uint64, body io.Reader) error {
	return failed("put", name, n.Store.Put(ctx, name, size, body))
}

func (n named) Get(ctx context.Context, name string, offset, length uint64) (io.ReadCloser, uint64, error) {
	body, size, err := n.Store.Get(ctx, name, offset, length)
	if err != nil {
		return nil, 0, failed("get", name, err)
	}
	return namedBody{body, name}, size, nil
}

type namedBody struct {
	io.ReadCloser
	name string
}

func (b namedBody) Read(p []byte) (int, error) {
	n, err := b.ReadCloser.Read(p)
	if err == io.EOF {
		return n, err
	}
	return n, failed("get", b.name, err)
}

func (n named) Stat(ctx context.Context, name string) (uint64, error) {
	size, err := n.Store.Stat(ctx, name)
	return size, failed("stat", name, err)
}

func (n named) Delete(ctx context.Context, name string) error {
	return failed("delete", name, n.Store.Delete(ctx, name))
}

func (n named) List(ctx context.Context, folder string) iter.Seq2[store.File, error] {
	return func(yield func(store.File, error) bool) {
		for file, err := range n.Store.List(ctx, folder) {
			if !yield(file, failed("list", folder, err)) {
				return
			}
		}
	}
}

func (n named) Space(ctx context.Context) (store.Space, error) {
	space, err := n.Store.Space(ctx)
	if err != nil {
		return space, fmt.Errorf("ask for free space: %w", err)
	}
	return space, nil
}
