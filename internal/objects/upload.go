package objects

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"slices"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/placer/placer/cluster"
	"github.com/placer/placer/internal/directory"
	"github.com/placer/placer/internal/each"
	"github.com/placer/placer/internal/objects/disk"
	"github.com/placer/placer/internal/rpc"
	"github.com/placer/placer/internal/rpc/peerpb"
)

// pieceBytes is how much of a stream is passed on at a time.
const pieceBytes = 256 << 10

// Upload is an object of any size to put.
type Upload struct {
	disk.Name
	// Size and Checksum are nil if they are not known in advance.
	Size     *uint64
	Checksum []byte
	Body     io.Reader
}

func (u *Upload) check(size uint64, checksum []byte) error {
	if u.Size != nil && *u.Size != size {
		return rpc.Invalid("key %q: there are not the %d bytes that were announced", u.Key, *u.Size)
	}
	if u.Checksum != nil && !bytes.Equal(u.Checksum, checksum) {
		return rpc.Invalid("key %q: the bytes do not have the announced checksum", u.Key)
	}
	return nil
}

// PutStream is [Keeper.Put] for one object, in bounded memory.
func (k *Keeper) PutStream(ctx context.Context, u Upload) (directory.Result, error) {
	body := &replay{store: k.Store, source: u.Body}
	defer body.close()
	p := &put{item: directory.Item{Key: u.Key, Checksum: u.Checksum}}
	if u.Size != nil {
		p.item.Size, body.source = *u.Size, io.LimitReader(u.Body, int64(*u.Size)+1)
	}
	if u.Checksum == nil || p.item.Size <= disk.SmallObject {
		head, err := io.ReadAll(io.LimitReader(body.source, disk.SmallObject+1))
		if err != nil {
			return directory.Result{}, err
		}
		if len(head) <= disk.SmallObject {
			return k.putHead(ctx, u, head)
		}
		body.source = io.MultiReader(bytes.NewReader(head), body.source)
		if p.item.Size, p.item.Checksum, err = body.measure(); err == nil {
			err = u.check(p.item.Size, p.item.Checksum)
		}
		if err != nil {
			return directory.Result{}, err
		}
	}
	err := k.carry(ctx, u.Namespace, []*put{p}, func(view *cluster.View, _ []*put) error {
		r, err := body.fromStart()
		if err != nil {
			return errors.Join(p.cause, err)
		}
		return k.writeLarge(ctx, view, p.info(u.Namespace), p, r)
	})
	return p.result, err
}

func (k *Keeper) putHead(ctx context.Context, u Upload, data []byte) (directory.Result, error) {
	sum := sha256.Sum256(data)
	if err := u.check(uint64(len(data)), sum[:]); err != nil {
		return directory.Result{}, err
	}
	results, err := k.Put(ctx, u.Namespace, []Blob{{Key: u.Key, Data: data}})
	if err != nil {
		return directory.Result{}, err
	}
	return results[0], nil
}

// replay keeps a stream's bytes on this node's disk as they pass, so that they
// can go to another holder when one fails. A put can succeed without it.
type replay struct {
	store  *disk.Store
	source io.Reader
	spool  *disk.Spool
	kept   int64
	// lost is why the bytes so far are not all in the spool.
	lost error
}

func (r *replay) Read(p []byte) (int, error) {
	n, err := r.source.Read(p)
	if n > 0 && r.spool == nil && r.lost == nil {
		r.spool, r.lost = r.store.NewSpool()
	}
	if n > 0 && r.lost == nil {
		_, r.lost = r.spool.Write(p[:n])
		r.kept += int64(n)
	}
	return n, err
}

func (r *replay) fromStart() (io.Reader, error) {
	if r.lost != nil {
		return nil, storeError(fmt.Errorf("the receiving node cannot keep the object on its way: %w", r.lost))
	}
	if r.spool == nil {
		return r, nil
	}
	return io.MultiReader(io.NewSectionReader(r.spool, 0, r.kept), r), nil
}

// measure reads the stream to its end.
func (r *replay) measure() (size uint64, checksum []byte, err error) {
	hash, piece := sha256.New(), make([]byte, pieceBytes)
	for err == nil && r.lost == nil {
		var n int
		n, err = r.Read(piece)
		hash.Write(piece[:n])
	}
	if err == nil || errors.Is(err, io.EOF) {
		_, err = r.fromStart()
	}
	return uint64(r.kept), hash.Sum(nil), err
}

func (r *replay) close() {
	if r.spool != nil {
		_ = r.spool.Close() // or else the next start removes it
	}
}

// sink is a write to one holder.
type sink struct {
	member *cluster.Member
	// send reports whether the holder still listens. If not, finish says why.
	send   func([]byte) bool
	finish func() (superseded bool, err error)
}

// writeLarge sends r to all of p's holders at once. Only r's failures are errors.
func (k *Keeper) writeLarge(ctx context.Context, view *cluster.View, info disk.Info, p *put, r io.Reader) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var sinks []sink
	for _, id := range p.result.Holders {
		if m := view.Member(id); k.isSelf(m) {
			sinks = append(sinks, k.ownSink(ctx, m, info))
		} else {
			sinks = append(sinks, k.remoteSink(ctx, m, info))
		}
	}
	for piece, ended := make([]byte, pieceBytes), false; !ended; {
		n, err := r.Read(piece)
		if ended = errors.Is(err, io.EOF); err != nil && !ended {
			return err
		}
		if i := slices.IndexFunc(sinks, func(s sink) bool { return !s.send(piece[:n]) }); i >= 0 {
			// It has ended early, and the others' copies are of no use without it.
			p.failed, sinks, ended = true, sinks[i:i+1], true
		}
	}
	type outcome struct {
		superseded bool
		err        error
	}
	outcomes := each.Map(sinks, func(s sink) chan outcome {
		done := make(chan outcome, 1)
		go func() {
			superseded, err := s.finish()
			done <- outcome{superseded, err}
		}()
		return done
	})
	for i, done := range outcomes {
		o := <-done
		if status.Code(o.err) == codes.InvalidArgument {
			return rpc.Invalid("key %q: %s", info.Key, status.Convert(o.err).Message())
		}
		p.note(sinks[i].member, o.superseded, o.err)
	}
	return nil
}

func (k *Keeper) ownSink(ctx context.Context, m *cluster.Member, info disk.Info) sink {
	out, in := io.Pipe()
	context.AfterFunc(ctx, func() { in.CloseWithError(ctx.Err()) })
	done := make(chan error, 1)
	go func() {
		done <- k.Store.Write(info, out)
		_ = out.Close() // it cannot fail
	}()
	send := func(piece []byte) bool {
		_, err := in.Write(piece)
		return err == nil
	}
	return sink{m, send, func() (bool, error) {
		_ = in.Close() // it cannot fail
		if err := <-done; !errors.Is(err, disk.ErrSuperseded) {
			return false, storeError(err)
		}
		return true, nil
	}}
}

func (k *Keeper) remoteSink(ctx context.Context, m *cluster.Member, info disk.Info) sink {
	stream, err := k.remote(m).WriteStream(ctx)
	next := &peerpb.WriteStreamRequest{Identity: m.Identity, Namespace: string(info.Namespace), Info: encodeInfo(info)}
	send := func(piece []byte) bool {
		request := next
		request.Data, next = piece, new(peerpb.WriteStreamRequest)
		return err == nil && stream.Send(request) == nil
	}
	return sink{m, send, func() (bool, error) {
		if err != nil {
			return false, err
		}
		response, err := stream.CloseAndRecv()
		return slices.Contains(response.GetSuperseded(), true), err
	}}
}
