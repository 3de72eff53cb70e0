package client

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"google.golang.org/grpc/codes"
)

// readRounds bounds how many lists of holders one Read tries.
const readRounds = 4

// Download asks for an object to be read from one of its holders.
type Download struct {
	Key              string
	Size, Generation uint64
	// Node names the holder. Addr is its --store-addr, or "".
	Node, Addr string
	// URL is where the copy is in the holder's --store, or "" if it has no store.
	URL string
}

// Read reads an object from your own store. It locates the key, and calls download for one
// holder after another until a call returns nil. If all fail, the object may just have moved,
// so Read locates it again, up to four times, and tries the holders that are new.
// It returns the record that the successful call was made for.
//
// download must return nil only if it has read all Size bytes, and needs a time-out of its own
// in case a store hangs. After an error it may be called again, even for another generation of
// the key. So each call must discard what an earlier one wrote, for example by truncating
// its file, and so must you if Read fails. Where bytes cannot be taken back, as in an HTTP
// response, cancel ctx before download returns its error.
//
// A missing or pending key is [ErrNotFound], and a managed object is [ErrInvalid]: use [Client.Get].
// A lost object is an [ErrUnavailable] with gRPC's code DataLoss, as it is for Get. If no holder
// gives the object, the error is an ErrUnavailable that wraps each node's last error.
func (c *Client) Read(ctx context.Context, namespace, key string, download func(context.Context, Download) error) (Record, error) {
	var tried []Download
	failed := map[string]error{}
	for round := 0; ; round++ {
		records, err := c.Locate(ctx, namespace, []string{key})
		if err != nil {
			return Record{}, withNodeErrors(err, "reading from", failed)
		}
		r := records[0]
		if err := checkReadable(r); err != nil {
			return Record{}, err
		}
		listed := downloads(r)
		untried := slices.DeleteFunc(slices.Clone(listed), func(d Download) bool { return slices.Contains(tried, d) })
		if len(untried) == 0 || round == readRounds {
			err := &failure{code: codes.Unavailable, message: fmt.Sprintf("key %q could not be read from any of its holders", r.Key)}
			return Record{}, withNodeErrors(err, "reading from", failed)
		}
		for _, d := range untried {
			if failed[d.Node] = download(ctx, d); failed[d.Node] == nil {
				return r, nil
			}
			if ctx.Err() != nil {
				return Record{}, withNodeErrors(ctx.Err(), "reading from", failed)
			}
		}
		tried = listed
	}
}

func checkReadable(r Record) error {
	switch {
	case r.State == StateMissing:
		return &failure{code: codes.NotFound, message: fmt.Sprintf("there is no key %q in namespace %s", r.Key, r.Namespace)}
	case r.Checksum != Checksum{}:
		return invalid("key %q is a managed object, whose bytes placer keeps: read it with Get", r.Key)
	case r.State == StatePending:
		return &failure{code: codes.NotFound, message: fmt.Sprintf("key %q is reserved, and not yet committed", r.Key)}
	case r.State == StateLost:
		return &failure{code: codes.DataLoss, message: fmt.Sprintf("no copy of key %q is left; write it again, or delete it", r.Key)}
	}
	return nil
}

func downloads(r Record) []Download {
	list := make([]Download, len(r.Nodes))
	for i, node := range r.Nodes {
		list[i] = Download{Key: r.Key, Size: r.Size, Generation: r.Generation, Node: node, Addr: r.Addrs[i], URL: urlAt(r.URLs, i)}
	}
	return list
}

// withNodeErrors adds to err what the user's function returned for each node.
func withNodeErrors(err error, doing string, failed map[string]error) error {
	for _, node := range slices.Sorted(maps.Keys(failed)) {
		err = errors.Join(err, fmt.Errorf("%s node %s: %w", doing, node, failed[node]))
	}
	return err
}
