package objects

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"hash/crc32"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/placer/placer/cluster"
	"github.com/placer/placer/internal/objects/disk"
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
	*Keeper
}

// holder is the calls that have one request and one answer.
type holder interface {
	Write(context.Context, *peerpb.WriteRequest, ...grpc.CallOption) (*peerpb.WriteResponse, error)
	Read(context.Context, *peerpb.ReadRequest, ...grpc.CallOption) (*peerpb.ReadResponse, error)
	Describe(context.Context, *peerpb.DescribeRequest, ...grpc.CallOption) (*peerpb.DescribeResponse, error)
	Confirm(context.Context, *peerpb.ConfirmRequest, ...grpc.CallOption) (*peerpb.ConfirmResponse, error)
}

// ownHolder spares this node's own copies the way through gRPC, and the CRCs that guard it.
type ownHolder struct{ h Holder }

func (o ownHolder) Write(_ context.Context, in *peerpb.WriteRequest, _ ...grpc.CallOption) (*peerpb.WriteResponse, error) {
	return o.h.write(in, false)
}

func (o ownHolder) Read(_ context.Context, in *peerpb.ReadRequest, _ ...grpc.CallOption) (*peerpb.ReadResponse, error) {
	return o.h.read(in, false)
}

func (o ownHolder) Describe(ctx context.Context, in *peerpb.DescribeRequest, _ ...grpc.CallOption) (*peerpb.DescribeResponse, error) {
	return o.h.Describe(ctx, in)
}

func (o ownHolder) Confirm(ctx context.Context, in *peerpb.ConfirmRequest, _ ...grpc.CallOption) (*peerpb.ConfirmResponse, error) {
	return o.h.Confirm(ctx, in)
}

func (k *Keeper) isSelf(m *cluster.Member) bool { return m.Identity == k.Registry.Identity() }

func (k *Keeper) holderOn(m *cluster.Member) holder {
	if k.isSelf(m) {
		return ownHolder{Holder{Keeper: k}}
	}
	return k.remote(m)
}

func (k *Keeper) remote(m *cluster.Member) peerpb.HolderClient {
	return peerpb.NewHolderClient(k.links.To(m))
}

func (h Holder) checkIdentity(identity string) error {
	if identity != h.Registry.Identity() {
		return errors.New("its address now belongs to another node")
	}
	return nil
}

func (h Holder) admit(identity, namespace string) (placement.Namespace, error) {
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

// decodeInfo takes the generation for the position, as it is for a put.
func decodeInfo(namespace placement.Namespace, wire *peerpb.CopyInfo) (disk.Info, error) {
	name, err := nameOf(namespace, wire.GetKey())
	info := disk.Info{Name: name, Size: wire.GetSize(), Generation: wire.GetGeneration(), Position: wire.GetGeneration()}
	if err == nil && (len(wire.GetSha256()) != len(info.Checksum) || info.Size > placement.MaxSize) {
		err = errors.New("a copy's description is malformed")
	}
	copy(info.Checksum[:], wire.GetSha256())
	return info, err
}

// storeError keeps what the writer must tell apart.
func storeError(err error) error {
	switch {
	case errors.Is(err, disk.ErrFull):
		return status.Error(codes.ResourceExhausted, err.Error())
	case errors.Is(err, disk.ErrMismatch):
		return rpc.Invalid("%v", err)
	default:
		return err
	}
}

// Write implements peerpb.HolderServer.
func (h Holder) Write(_ context.Context, in *peerpb.WriteRequest) (*peerpb.WriteResponse, error) {
	return h.write(in, true)
}

func (h Holder) write(in *peerpb.WriteRequest, travelled bool) (*peerpb.WriteResponse, error) {
	namespace, err := h.admit(in.GetIdentity(), in.GetNamespace())
	if err != nil {
		return nil, err
	}
	objects := make([]disk.Object, len(in.GetCopies()))
	for i, c := range in.GetCopies() {
		if objects[i].Info, err = decodeInfo(namespace, c.GetInfo()); err != nil {
			return nil, err
		}
		if objects[i].Data = c.GetData(); travelled && crc32.Checksum(c.GetData(), castagnoli) != c.GetCrc32C() {
			return nil, errGarbled
		}
	}
	superseded, err := h.Store.Put(objects)
	return &peerpb.WriteResponse{Superseded: superseded}, storeError(err)
}

// WriteStream implements peerpb.HolderServer.
func (h Holder) WriteStream(stream grpc.ClientStreamingServer[peerpb.WriteStreamRequest, peerpb.WriteResponse]) error {
	first, err := stream.Recv()
	if err != nil {
		return err
	}
	namespace, err := h.admit(first.GetIdentity(), first.GetNamespace())
	if err != nil {
		return err
	}
	info, err := decodeInfo(namespace, first.GetInfo())
	if err != nil {
		return err
	}
	err = h.Store.Write(info, &PieceReader{Rest: first.GetData(), Next: func() ([]byte, error) {
		in, err := stream.Recv()
		return in.GetData(), err
	}})
	if err != nil && !errors.Is(err, disk.ErrSuperseded) {
		return storeError(err)
	}
	return stream.SendAndClose(&peerpb.WriteResponse{Superseded: []bool{err != nil}})
}

// PieceReader makes an io.Reader of bytes that come in pieces.
type PieceReader struct {
	Rest []byte
	// Next returns io.EOF after the last piece.
	Next func() ([]byte, error)
	err  error
}

func (r *PieceReader) Read(p []byte) (int, error) {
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

// Read implements peerpb.HolderServer. A bad copy gets mended in the background.
func (h Holder) Read(_ context.Context, in *peerpb.ReadRequest) (*peerpb.ReadResponse, error) {
	return h.read(in, true)
}

func (h Holder) read(in *peerpb.ReadRequest, travels bool) (*peerpb.ReadResponse, error) {
	namespace, err := h.admit(in.GetIdentity(), in.GetNamespace())
	if err != nil {
		return nil, err
	}
	out, room := new(peerpb.ReadResponse), uint64(readBytes)
	for _, r := range in.GetRanges() {
		name, err := nameOf(namespace, r.GetKey())
		if err != nil {
			return nil, err
		}
		if r.GetLength() > room {
			return nil, rpc.Invalid("a read takes at most %d bytes", readBytes)
		}
		room -= r.GetLength()
		piece := new(peerpb.Piece)
		if piece.Data, err = h.readOwn(name, r); err != nil {
			if piece.Failure, piece.Bad = status.Convert(rpc.Status(err)).Message(), isBad(err); piece.Bad {
				h.suspect(name)
			}
		}
		if travels {
			piece.Crc32C = crc32.Checksum(piece.Data, castagnoli)
		}
		out.Pieces = append(out.Pieces, piece)
	}
	return out, nil
}

func isBad(err error) bool {
	return errors.Is(err, disk.ErrMissing) || errors.Is(err, disk.ErrDamaged)
}

func (k *Keeper) readOwn(name disk.Name, r *peerpb.Range) ([]byte, error) {
	c, err := opened(k.Store.OpenToServe, name, r.GetSha256())
	if err != nil {
		return nil, err
	}
	defer c.Close()
	return c.Read(r.GetOffset(), r.GetLength())
}

// openOwn opens this node's copy, if it is of the bytes wanted.
func (k *Keeper) openOwn(name disk.Name, checksum []byte) (*disk.Copy, error) {
	return opened(k.Store.Open, name, checksum)
}

func opened(open func(disk.Name) (*disk.Copy, error), name disk.Name, checksum []byte) (*disk.Copy, error) {
	c, err := open(name)
	if err == nil && !bytes.Equal(c.Checksum[:], checksum) {
		c.Close()
		return nil, errOtherBytes
	}
	return c, err
}

// Describe implements peerpb.HolderServer.
func (h Holder) Describe(_ context.Context, in *peerpb.DescribeRequest) (*peerpb.DescribeResponse, error) {
	namespace, err := h.admit(in.GetIdentity(), in.GetNamespace())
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

// errorOn names the node in what it said.
func errorOn(m *cluster.Member, err error) error { return rpc.FromNode(m.Name, err) }
