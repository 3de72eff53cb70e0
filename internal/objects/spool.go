package objects

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"slices"

	"google.golang.org/grpc"

	"github.com/placer/placer/cluster"
	"github.com/placer/placer/internal/host/room"
	"github.com/placer/placer/internal/objects/disk"
	"github.com/placer/placer/internal/rpc"
	"github.com/placer/placer/internal/rpc/peerpb"
	"github.com/placer/placer/placement"
)

// spool is a scratch file on some node.
type spool interface {
	io.ReaderAt
	io.WriteCloser
}

// spooled is a stretch of a stream.
type spooled struct {
	spool
	size int64
}

// rewindable keeps a stream's bytes in spools as they pass, so that they can go to
// another holder when one fails. A put can succeed without that.
type rewindable struct {
	source io.Reader
	// spools returns a spool on each node in turn, and then an error.
	spools func() (spool, error)
	parts  []spooled
	kept   int64
	// spoolErr is why the bytes so far have not all been kept.
	spoolErr error
}

func (r *rewindable) Read(p []byte) (int, error) {
	n, err := r.source.Read(p[:min(len(p), bufferBytes)])
	if n > 0 && r.spoolErr == nil {
		if r.spoolErr = r.keep(p[:n]); r.spoolErr != nil {
			r.close() // the holders may need that room
		}
	}
	return n, err
}

// keep appends data to the last spool. When that takes no more, it goes on in the next.
func (r *rewindable) keep(data []byte) error {
	for {
		if len(r.parts) > 0 {
			last := &r.parts[len(r.parts)-1]
			if _, err := last.Write(data); err == nil {
				last.size, r.kept = last.size+int64(len(data)), r.kept+int64(len(data))
				return nil
			} else if !errors.Is(err, disk.ErrFull) && last.size > 0 {
				return err
			}
		}
		next, err := r.spools()
		if err != nil {
			return err
		}
		r.parts = append(r.parts, spooled{spool: next})
	}
}

func (r *rewindable) fromStart() (io.Reader, error) {
	if r.spoolErr != nil {
		return nil, storeError(fmt.Errorf("no node can keep the object on its way: %w", r.spoolErr))
	}
	var readers []io.Reader
	for _, part := range r.parts {
		readers = append(readers, io.NewSectionReader(part, 0, part.size))
	}
	return io.MultiReader(append(readers, r)...), nil
}

// measure reads the stream to its end, and returns its size and SHA-256.
func (r *rewindable) measure() (size uint64, checksum []byte, err error) {
	hash, buffer := sha256.New(), make([]byte, bufferBytes)
	for err == nil && r.spoolErr == nil {
		var n int
		n, err = r.Read(buffer)
		hash.Write(buffer[:n])
	}
	if err == nil || errors.Is(err, io.EOF) {
		_, err = r.fromStart()
	}
	return uint64(r.kept), hash.Sum(nil), err
}

func (r *rewindable) close() {
	for _, part := range r.parts {
		_ = part.Close() // or else the next start removes it
	}
	r.parts = nil
}

// spools returns a function that opens a spool on this node, unless it is sick, and then on each other that has room.
func (s *Service) spools(ctx context.Context) func() (spool, error) {
	var others []*cluster.Member
	began, failure := false, disk.ErrFull
	return func() (spool, error) {
		if !began {
			began, others = true, s.roomiest()
			if len(others) == 0 || s.isResponsive() {
				own, err := s.Store.NewSpool()
				if err == nil {
					return own, nil
				}
				failure = err
			}
		}
		for len(others) > 0 {
			m := others[0]
			others = others[1:]
			streamCtx, cancel := s.whileResponsive(ctx, m)
			stream, err := s.remote(m).Spool(streamCtx)
			if err == nil {
				return remoteSpool{m, stream, cancel}, nil
			}
			cancel()
		}
		return nil, failure
	}
}

// isResponsive is for a node that has joined.
func (s *Service) isResponsive() bool {
	self := s.Registry.View().Member(s.self())
	return self != nil && s.joined.Load().Gossip.Health(self).Responsive()
}

// roomiest returns the other active and healthy nodes whose disks have room, those with the most first.
func (s *Service) roomiest() (nodes []*cluster.Member) {
	c, view := s.joined.Load(), s.Registry.View()
	if c == nil {
		return nil
	}
	left := map[*cluster.Member]uint64{}
	for i := range view.Members {
		m := &view.Members[i]
		left[m] = c.Gossip.Room(m, room.Ordinary)
		if !s.isSelf(m) && m.State == placement.Active && left[m] > 0 && c.Gossip.Health(m).Ailment == cluster.Healthy {
			nodes = append(nodes, m)
		}
	}
	slices.SortFunc(nodes, func(a, b *cluster.Member) int { return cmp.Compare(left[b], left[a]) })
	return nodes
}

// remoteSpool is a spool on another node.
type remoteSpool struct {
	member *cluster.Member
	stream peerpb.Holder_SpoolClient
	cancel context.CancelFunc
}

func (r remoteSpool) ask(request *peerpb.SpoolRequest) (*peerpb.SpoolResponse, error) {
	_ = r.stream.Send(request) // Recv says why it failed
	response, err := r.stream.Recv()
	if err != nil {
		return nil, errorOn(r.member, err)
	}
	return response, nil
}

func (r remoteSpool) Write(data []byte) (int, error) {
	response, err := r.ask(&peerpb.SpoolRequest{Data: data})
	if err != nil {
		return 0, err
	}
	if response.GetFull() {
		return 0, disk.ErrFull
	}
	return len(data), nil
}

func (r remoteSpool) ReadAt(p []byte, offset int64) (int, error) {
	response, err := r.ask(&peerpb.SpoolRequest{Offset: uint64(offset), Length: uint32(len(p))})
	if err == nil && len(response.GetData()) != len(p) {
		err = errGarbled
	}
	return copy(p, response.GetData()), err
}

func (r remoteSpool) Close() error {
	r.cancel()
	return nil
}

// Spool implements peerpb.HolderServer.
func (h Holder) Spool(stream grpc.BidiStreamingServer[peerpb.SpoolRequest, peerpb.SpoolResponse]) error {
	file, err := h.Store.NewSpool()
	if err != nil {
		return storeError(err)
	}
	defer func() { _ = file.Close() }() // or else the next start removes it
	for {
		in, err := stream.Recv()
		if err != nil {
			return err
		}
		if in.GetLength() > bufferBytes {
			return rpc.Invalid("a read of a spool takes at most %d bytes", bufferBytes)
		}
		out := &peerpb.SpoolResponse{Data: make([]byte, in.GetLength())}
		if len(in.GetData()) > 0 {
			_, err = file.Write(in.GetData())
		} else {
			_, err = file.ReadAt(out.Data, int64(in.GetOffset()))
		}
		out.Full = errors.Is(err, disk.ErrFull)
		if err != nil && !out.Full {
			return err
		}
		if err := stream.Send(out); err != nil {
			return err
		}
	}
}
