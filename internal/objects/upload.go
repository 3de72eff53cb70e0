package objects

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"io"
	"slices"
	"sync"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/placer/placer/cluster"
	"github.com/placer/placer/internal/directory"
	"github.com/placer/placer/internal/objects/disk"
	"github.com/placer/placer/internal/rpc"
	"github.com/placer/placer/internal/rpc/peerpb"
)

// bufferBytes is how much of a stream is passed on at a time.
const bufferBytes = 256 << 10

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

// PutStream is [Service.Put] for one object, in bounded memory.
func (s *Service) PutStream(ctx context.Context, u Upload) (directory.Result, error) {
	body := &rewindable{spools: s.spools(ctx), source: u.Body}
	defer body.close()
	p := &put{item: directory.Item{Key: u.Key, Checksum: u.Checksum}}
	if u.Size != nil {
		p.item.Size, body.source = *u.Size, io.LimitReader(u.Body, int64(*u.Size)+1)
	}
	// A reserve needs the size and the checksum, so a stream without them is read to its end first.
	if u.Checksum == nil || p.item.Size <= disk.SmallObject {
		head, err := io.ReadAll(io.LimitReader(body.source, disk.SmallObject+1))
		if err != nil {
			return directory.Result{}, err
		}
		if len(head) <= disk.SmallObject {
			return s.putSmall(ctx, u, head)
		}
		body.source = io.MultiReader(bytes.NewReader(head), body.source)
		if p.item.Size, p.item.Checksum, err = body.measure(); err == nil {
			err = u.check(p.item.Size, p.item.Checksum)
		}
		if err != nil {
			return directory.Result{}, err
		}
	}
	err := s.runPuts(ctx, u.Namespace, []*put{p}, func(view *cluster.View, _ []*put) error {
		r, err := body.fromStart()
		if err != nil {
			return errors.Join(p.cause, err)
		}
		return s.writeLarge(ctx, view, p.info(u.Namespace), p, r)
	})
	return p.result, err
}

func (s *Service) putSmall(ctx context.Context, u Upload, data []byte) (directory.Result, error) {
	sum := sha256.Sum256(data)
	if err := u.check(uint64(len(data)), sum[:]); err != nil {
		return directory.Result{}, err
	}
	results, err := s.Put(ctx, u.Namespace, []Blob{{Key: u.Key, Data: data}})
	if err != nil {
		return directory.Result{}, err
	}
	return results[0], nil
}

// sink is a stream of bytes to one holder.
type sink struct {
	member *cluster.Member
	// send reports whether the holder still listens. If not, finish says why.
	send   func([]byte) bool
	finish func() (superseded bool, err error)
}

// writeLarge sends r to all of p's holders at once. It returns the errors of r
// and of bad input, and notes a holder's failure in p.
func (s *Service) writeLarge(ctx context.Context, view *cluster.View, info disk.Info, p *put, r io.Reader) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var sinks []sink
	for _, id := range p.result.Holders {
		m := view.Member(id)
		ctx, cancel := s.whileResponsive(ctx, m)
		defer cancel()
		if s.isSelf(m) {
			sinks = append(sinks, s.ownSink(ctx, m, info, p))
		} else {
			sinks = append(sinks, s.remoteSink(ctx, m, info, p))
		}
	}
	buffer := make([]byte, bufferBytes)
	for ended := false; !ended; {
		n, err := r.Read(buffer)
		ended = errors.Is(err, io.EOF)
		if err != nil && !ended {
			return err
		}
		if i := slices.IndexFunc(sinks, func(to sink) bool { return !to.send(buffer[:n]) }); i >= 0 {
			// That holder has stopped early, and the others' copies are of no use without it.
			p.failed, sinks, ended = true, sinks[i:i+1], true
		}
	}
	superseded, errs := make([]bool, len(sinks)), make([]error, len(sinks))
	var wg sync.WaitGroup
	for i := range sinks {
		wg.Go(func() { superseded[i], errs[i] = sinks[i].finish() })
	}
	wg.Wait()
	for i, err := range errs {
		if status.Code(err) == codes.InvalidArgument {
			return rpc.Invalid("key %q: %s", info.Key, status.Convert(err).Message())
		}
		p.noteWrite(sinks[i].member, superseded[i], err)
	}
	return nil
}

func (s *Service) ownSink(ctx context.Context, m *cluster.Member, info disk.Info, p *put) sink {
	out, in := io.Pipe()
	toAttached, priority := p.attached, p.item.Priority // the write may outlive this attempt
	context.AfterFunc(ctx, func() { in.CloseWithError(ctx.Err()) })
	done := make(chan error, 1)
	go func() {
		done <- s.writeOwn(ctx, toAttached, info, out, priority)
		_ = out.Close() // it cannot fail
	}()
	send := func(data []byte) bool {
		_, err := in.Write(data)
		return err == nil
	}
	return sink{m, send, func() (bool, error) {
		_ = in.Close() // it cannot fail
		select {
		case err := <-done:
			if errors.Is(err, disk.ErrSuperseded) {
				return true, nil
			}
			return false, causeOf(ctx, storeError(err))
		case <-ctx.Done(): // the disk may have hung
			return false, context.Cause(ctx)
		}
	}}
}

func (s *Service) remoteSink(ctx context.Context, m *cluster.Member, info disk.Info, p *put) sink {
	stream, err := s.remote(m).WriteStream(ctx)
	next := &peerpb.WriteStreamRequest{
		Identity: m.Identity, Namespace: string(info.Namespace), Info: encodeInfo(info), Priority: uint32(p.item.Priority), Attached: p.attached,
	}
	send := func(data []byte) bool {
		request := next
		request.Data, next = data, new(peerpb.WriteStreamRequest)
		return err == nil && stream.Send(request) == nil
	}
	return sink{m, send, func() (bool, error) {
		if err != nil {
			return false, causeOf(ctx, err)
		}
		response, err := stream.CloseAndRecv()
		return slices.Contains(response.GetSuperseded(), true), causeOf(ctx, err)
	}}
}
