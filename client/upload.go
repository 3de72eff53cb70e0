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

	"github.com/cenkalti/backoff/v5"
	"google.golang.org/grpc"
	"google.golang.org/grpc/metadata"

	"github.com/placer/placer/internal/rpc/fencing"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

// messageBytes is how much of a large object goes in one message.
const messageBytes = 256 << 10

// upload is the put of an object that is too large for one message.
type upload struct {
	conn           *failover
	namespace, key string
	opts           PutOptions
	// The object is head, which is in memory, and then rest.
	head []byte
	rest io.Reader
	// seeker is rest, or nil if that cannot be read twice. rest began at restOffset.
	seeker     io.Seeker
	restOffset int64
}

// run streams the object, and does so again if an attempt fails and the source can be rewound.
func (u *upload) run(ctx context.Context) (result PutResult, err error) {
	if seeker, is := u.rest.(io.Seeker); is {
		if offset, err := seeker.Seek(0, io.SeekCurrent); err == nil { // a pipe is an *os.File too
			u.seeker, u.restOffset = seeker, offset
		}
	}
	call := u.conn.newCall(ctx, u.namespace)
	call.giveUp = time.Time{} // an upload may take any time, so only the watchdog limits an attempt
	err = call.run(ctx, func(_ context.Context, n *node) (repeatable bool, err error) {
		// Bytes that are sent only once need no token, and could not be sent again with a newer one.
		sending, token := ctx, u.conn.token.Load()
		if u.seeker != nil {
			sending = fencing.WithToken(ctx, token)
		}
		head := bytes.NewReader(u.head)
		result, err = u.send(sending, n, io.MultiReader(head, u.rest))
		if _, sourceFailed := errors.AsType[*backoff.PermanentError](err); err == nil || sourceFailed {
			return false, err
		}
		err = fencing.Mark(err, token, head.Len() < len(u.head))
		if restIsUnread := head.Len() > 0; restIsUnread || u.seeker == nil {
			return restIsUnread, err
		}
		_, stale := fencing.Current(err)
		if rewindErr := u.rewind(stale); rewindErr != nil {
			return false, backoff.Permanent(errors.Join(failureAt(n.addr, err), rewindErr))
		}
		return true, err
	})
	return result, err
}

// rewind prepares rest for the next attempt. If the last was refused for its
// fencing token, it also works out the size and checksum. With those the node
// reserves at once, and not after a long upload during which the token may rise again.
func (u *upload) rewind(staleToken bool) error {
	if _, err := u.seeker.Seek(u.restOffset, io.SeekStart); err != nil {
		return err
	}
	if !staleToken || u.opts.Size != 0 && u.opts.Checksum != (Checksum{}) {
		return nil
	}
	hash := sha256.New()
	size, err := io.Copy(hash, io.MultiReader(bytes.NewReader(u.head), u.rest))
	if err != nil {
		return fmt.Errorf("reading %q: %w", u.key, err)
	}
	u.opts = PutOptions{cmp.Or(u.opts.Size, uint64(size)), cmp.Or(u.opts.Checksum, Checksum(hash.Sum(nil)))}
	_, err = u.seeker.Seek(u.restOffset, io.SeekStart)
	return err
}

// send makes one attempt. An error of r's is [backoff.Permanent].
func (u *upload) send(ctx context.Context, n *node, r io.Reader) (PutResult, error) {
	w := u.conn.watch(ctx, "the put")
	defer w.cancel(nil)
	var stream placerv1.ObjectService_PutObjectClient
	err := w.step(0, func() (err error) {
		stream, err = placerv1.NewObjectServiceClient(n).PutObject(w.ctx)
		return err
	})
	if err != nil {
		return PutResult{}, err
	}
	request := &placerv1.PutObjectRequest{Namespace: u.namespace, Key: u.key}
	if u.opts.Size != 0 {
		request.Size = new(u.opts.Size)
	}
	if u.opts.Checksum != (Checksum{}) {
		request.Sha256 = u.opts.Checksum[:]
	}
	var sent int64
	for more := true; more; request = new(placerv1.PutObjectRequest) {
		data := bytes.NewBuffer(make([]byte, 0, messageBytes+bytes.MinRead))
		length, err := data.ReadFrom(io.LimitReader(r, messageBytes))
		if err != nil {
			return PutResult{}, backoff.Permanent(fmt.Errorf("reading %q: %w", u.key, err))
		}
		sent += length
		request.Data = data.Bytes()
		// A send fails once the node has answered, and the answer says why.
		more = w.step(0, func() error { return stream.Send(request) }) == nil && length == messageBytes
		if more && sent == length {
			more = accepted(w, stream)
		}
	}
	var response *placerv1.PutObjectResponse
	// The node may still have to pass all the bytes on. Allow it 1 MB/s for that.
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

// accepted waits after the first message until the node has accepted or refused
// the put. Only the head has been read by then, so any put can still be repeated.
func accepted(w *watchdog, stream grpc.ClientStream) bool {
	var header metadata.MD
	err := w.step(0, func() (err error) {
		header, err = stream.Header()
		return err
	})
	return err == nil && header != nil
}
