package objects

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"io"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/placer/placer/cluster"
	"github.com/placer/placer/internal/host/room"
	"github.com/placer/placer/internal/objects/attached"
	"github.com/placer/placer/internal/objects/disk"
	"github.com/placer/placer/internal/objects/store"
	"github.com/placer/placer/internal/rpc"
	"github.com/placer/placer/internal/rpc/peerpb"
	"github.com/placer/placer/placement"
)

// readBytes is the most that one read asks of a holder.
const readBytes = 4 << 20

var (
	castagnoli    = crc32.MakeTable(crc32.Castagnoli)
	errGarbled    = errors.New("the bytes were garbled between two nodes")
	errOtherBytes = fmt.Errorf("%w: the node has other bytes under that key", disk.ErrMissing)
)

// Holder serves this node's store to the cluster.
type Holder struct {
	peerpb.UnimplementedHolderServer
	*Service
}

// holder is the unary calls of a node's store, be that this node's or another's.
type holder interface {
	Write(context.Context, *peerpb.WriteRequest, ...grpc.CallOption) (*peerpb.WriteResponse, error)
	Read(context.Context, *peerpb.ReadRequest, ...grpc.CallOption) (*peerpb.ReadResponse, error)
	Describe(context.Context, *peerpb.DescribeRequest, ...grpc.CallOption) (*peerpb.DescribeResponse, error)
	Confirm(context.Context, *peerpb.ConfirmRequest, ...grpc.CallOption) (*peerpb.ConfirmResponse, error)
	Examine(context.Context, *peerpb.ExamineRequest, ...grpc.CallOption) (*peerpb.ExamineResponse, error)
	FindUnrecorded(context.Context, *peerpb.DescribeRequest, ...grpc.CallOption) (*peerpb.FindUnrecordedResponse, error)
}

// ownHolder calls this node's own [Holder] directly, and not through gRPC.
type ownHolder struct{ h Holder }

func (o ownHolder) Write(ctx context.Context, in *peerpb.WriteRequest, _ ...grpc.CallOption) (*peerpb.WriteResponse, error) {
	return untilDone(ctx, o.h.Write, in)
}

func (o ownHolder) Read(ctx context.Context, in *peerpb.ReadRequest, _ ...grpc.CallOption) (*peerpb.ReadResponse, error) {
	return untilDone(ctx, o.h.Read, in)
}

func (o ownHolder) Describe(ctx context.Context, in *peerpb.DescribeRequest, _ ...grpc.CallOption) (*peerpb.DescribeResponse, error) {
	return untilDone(ctx, o.h.Describe, in)
}

func (o ownHolder) Confirm(ctx context.Context, in *peerpb.ConfirmRequest, _ ...grpc.CallOption) (*peerpb.ConfirmResponse, error) {
	return untilDone(ctx, o.h.Confirm, in)
}

func (o ownHolder) Examine(ctx context.Context, in *peerpb.ExamineRequest, _ ...grpc.CallOption) (*peerpb.ExamineResponse, error) {
	return untilDone(ctx, o.h.Examine, in)
}

func (o ownHolder) FindUnrecorded(ctx context.Context, in *peerpb.DescribeRequest, _ ...grpc.CallOption) (*peerpb.FindUnrecordedResponse, error) {
	return untilDone(ctx, o.h.FindUnrecorded, in)
}

// untilDone returns when ctx ends, as a call to another node does. Nothing can interrupt a
// system call on a hung disk, so the call itself may still take effect later.
func untilDone[In, Out any](ctx context.Context, call func(context.Context, In) (*Out, error), in In) (*Out, error) {
	var out *Out
	done := make(chan error, 1)
	go func() {
		var err error
		out, err = call(ctx, in)
		done <- err
	}()
	select {
	case err := <-done:
		return out, err
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
}

// whileResponsive returns the context for a write to a holder, which ends if that node turns out to be sick.
func (s *Service) whileResponsive(ctx context.Context, m *cluster.Member) (context.Context, context.CancelFunc) {
	return s.joined.Load().Gossip.WhileResponsive(ctx, m)
}

// causeOf puts the reason why ctx has ended in place of a bare "context canceled".
func causeOf(ctx context.Context, err error) error {
	if err != nil && ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return err
}

func (s *Service) isSelf(m *cluster.Member) bool { return m.Identity == s.Registry.Identity() }

func (s *Service) holderOn(m *cluster.Member) holder {
	if s.isSelf(m) {
		return ownHolder{Holder{Service: s}}
	}
	return s.remote(m)
}

func (s *Service) remote(m *cluster.Member) peerpb.HolderClient {
	return peerpb.NewHolderClient(s.links.To(m))
}

func (h Holder) checkIdentity(identity string) error {
	if identity != h.Registry.Identity() {
		return errors.New("its address now belongs to another node")
	}
	return nil
}

// checkRequest fails for a request that is meant for another node, and parses its namespace.
func (h Holder) checkRequest(identity, namespace string) (placement.Namespace, error) {
	if err := h.checkIdentity(identity); err != nil {
		return "", err
	}
	return placement.ParseNamespace(namespace)
}

func nameOf(namespace placement.Namespace, binaryKey []byte) (disk.Name, error) {
	key, err := placement.KeyFromBinary(string(binaryKey))
	return disk.Name{Namespace: namespace, Key: key}, err
}

func encodeInfo(i disk.Info) *peerpb.CopyInfo {
	return &peerpb.CopyInfo{Key: []byte(i.Key.Binary()), Size: i.Size, Sha256: i.Checksum[:], Generation: i.Generation}
}

// decodeInfo sets the position to the generation, since a put is the first write of its generation.
func decodeInfo(namespace placement.Namespace, wire *peerpb.CopyInfo) (disk.Info, error) {
	name, err := nameOf(namespace, wire.GetKey())
	info := disk.Info{Name: name, Size: wire.GetSize(), Generation: wire.GetGeneration(), Position: wire.GetGeneration()}
	if err == nil && (len(wire.GetSha256()) != len(info.Checksum) || info.Size > placement.MaxSize) {
		err = errors.New("a copy's description is malformed")
	}
	copy(info.Checksum[:], wire.GetSha256())
	return info, err
}

// storeError gives a full disk, a taken name and bad bytes their own gRPC codes, since the writer must tell them apart.
func storeError(err error) error {
	switch {
	case errors.Is(err, disk.ErrFull), errors.Is(err, store.ErrFull):
		return status.Error(codes.ResourceExhausted, err.Error())
	case errors.Is(err, store.ErrBadName), errors.Is(err, attached.ErrOtherBytes):
		return status.Error(codes.AlreadyExists, err.Error())
	case errors.Is(err, disk.ErrMismatch):
		return rpc.Invalid("%v", err)
	default:
		return err
	}
}

// Write implements peerpb.HolderServer.
func (h Holder) Write(ctx context.Context, in *peerpb.WriteRequest) (*peerpb.WriteResponse, error) {
	namespace, err := h.checkRequest(in.GetIdentity(), in.GetNamespace())
	if err != nil {
		return nil, err
	}
	objects := make([]disk.Object, len(in.GetCopies()))
	for i, c := range in.GetCopies() {
		if objects[i].Info, err = decodeInfo(namespace, c.GetInfo()); err != nil {
			return nil, err
		}
		objects[i].Data = c.GetData()
		if crc32.Checksum(c.GetData(), castagnoli) != c.GetCrc32C() {
			return nil, errGarbled
		}
	}
	if in.GetAttached() {
		return h.writeAttachedBatch(ctx, objects), nil
	}
	superseded, err := h.Store.Put(objects, room.PriorityOf(in.GetPriority()))
	return &peerpb.WriteResponse{Superseded: superseded}, storeError(err)
}

// WriteStream implements peerpb.HolderServer.
func (h Holder) WriteStream(stream grpc.ClientStreamingServer[peerpb.WriteStreamRequest, peerpb.WriteResponse]) error {
	first, err := stream.Recv()
	if err != nil {
		return err
	}
	namespace, err := h.checkRequest(first.GetIdentity(), first.GetNamespace())
	if err != nil {
		return err
	}
	info, err := decodeInfo(namespace, first.GetInfo())
	if err != nil {
		return err
	}
	err = h.writeOwn(stream.Context(), first.GetAttached(), info, &StreamReader{Rest: first.GetData(), Next: func() ([]byte, error) {
		in, err := stream.Recv()
		return in.GetData(), err
	}}, room.PriorityOf(first.GetPriority()))
	if err != nil && !errors.Is(err, disk.ErrSuperseded) {
		return storeError(err)
	}
	return stream.SendAndClose(&peerpb.WriteResponse{Superseded: []bool{err != nil}})
}

// writeOwn stores a put's copy in one of this node's two stores.
func (s *Service) writeOwn(ctx context.Context, toAttached bool, info disk.Info, body io.Reader, priority room.Priority) error {
	if toAttached {
		return s.writeAttached(ctx, info, body)
	}
	return s.Store.Write(info, body, priority)
}

// StreamReader makes an io.Reader of bytes that come in the messages of a stream.
type StreamReader struct {
	Rest []byte
	// Next returns io.EOF after the last message.
	Next func() ([]byte, error)
	err  error
}

func (r *StreamReader) Read(p []byte) (int, error) {
	for len(r.Rest) == 0 {
		if r.err != nil {
			return 0, r.err
		}
		r.Rest, r.err = r.Next()
	}
	n := copy(p, r.Rest)
	r.Rest = r.Rest[n:]
	return n, nil
}

// Read implements peerpb.HolderServer. A bad copy is repaired in the background.
func (h Holder) Read(ctx context.Context, in *peerpb.ReadRequest) (*peerpb.ReadResponse, error) {
	namespace, err := h.checkRequest(in.GetIdentity(), in.GetNamespace())
	if err != nil {
		return nil, err
	}
	names, room := make([]disk.Name, len(in.GetRanges())), uint64(readBytes)
	for i, r := range in.GetRanges() {
		if names[i], err = nameOf(namespace, r.GetKey()); err != nil {
			return nil, err
		}
		if r.GetLength() > room {
			return nil, rpc.Invalid("a read takes at most %d bytes", readBytes)
		}
		room -= r.GetLength()
	}
	read, suspects, atOnce := h.readOwn, h.suspects, 1
	if in.GetAttached() {
		read, suspects, atOnce = h.readAttached, h.attachedSuspects, requestsAtOnce
	}
	out := &peerpb.ReadResponse{Results: make([]*peerpb.ReadResult, len(names))}
	return out, concurrently(len(names), atOnce, func(i int) error {
		if err := ctx.Err(); err != nil { // another holder may have answered
			return err
		}
		data, err := read(ctx, names[i], in.GetRanges()[i])
		if err == nil {
			out.Results[i] = &peerpb.ReadResult{Data: data, Crc32C: crc32.Checksum(data, castagnoli)}
			return nil
		}
		out.Results[i] = &peerpb.ReadResult{Failure: status.Convert(rpc.Status(err)).Message(), Bad: isBad(err), Missing: errors.Is(err, disk.ErrMissing)}
		if isBad(err) {
			suspect(suspects, names[i])
		}
		return nil
	})
}

// isBad reports whether the copy itself is at fault, so that asking again cannot help.
func isBad(err error) bool {
	return errors.Is(err, disk.ErrMissing) || errors.Is(err, disk.ErrDamaged)
}

func (s *Service) readOwn(_ context.Context, name disk.Name, r *peerpb.Range) ([]byte, error) {
	c, err := s.openOwn(name, r.GetSha256())
	if err != nil {
		return nil, err
	}
	defer c.Close()
	return c.Read(r.GetOffset(), r.GetLength())
}

// openOwn opens this node's copy, if it is of the bytes wanted.
func (s *Service) openOwn(name disk.Name, checksum []byte) (*disk.Copy, error) {
	c, err := s.Store.Open(name)
	if err == nil && !bytes.Equal(c.Checksum[:], checksum) {
		c.Close()
		return nil, errOtherBytes
	}
	return c, err
}

// Describe implements peerpb.HolderServer.
func (h Holder) Describe(_ context.Context, in *peerpb.DescribeRequest) (*peerpb.DescribeResponse, error) {
	namespace, err := h.checkRequest(in.GetIdentity(), in.GetNamespace())
	if err != nil {
		return nil, err
	}
	out := &peerpb.DescribeResponse{HasStore: h.Store.Exists()}
	for _, key := range in.GetKeys() {
		name, err := nameOf(namespace, key)
		if err != nil {
			return nil, err
		}
		if c, err := h.Store.Open(name); err == nil {
			out.Copies = append(out.Copies, encodeInfo(c.Info))
			c.Close()
		} else if !isBad(err) {
			return nil, err
		}
	}
	return out, nil
}

// errorOn adds a node's name to the error that it returned.
func errorOn(m *cluster.Member, err error) error { return rpc.FromNode(m.Name, err) }
