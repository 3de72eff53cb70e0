package api

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"io"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/placer/placer/internal/directory"
	"github.com/placer/placer/internal/objects"
	"github.com/placer/placer/internal/objects/disk"
	"github.com/placer/placer/internal/rpc"
	"github.com/placer/placer/placement"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

// batchBytes is the most bytes of objects in one call.
const batchBytes = 3 << 20

// Objects implements placer.v1.ObjectService.
type Objects struct {
	placerv1.UnimplementedObjectServiceServer
	*Backend
}

func parseName(namespace, key string, size uint64) (disk.Name, error) {
	request, err := newRequest(directory.Locate, namespace, []string{key}, func(key string, item *directory.Item) string {
		item.Size = size
		return key
	})
	if err != nil {
		return disk.Name{}, err
	}
	return disk.Name{Namespace: request.Namespace, Key: request.Items[0].Key}, nil
}

// parseChecksum returns nil if none was given.
func parseChecksum(given []byte) ([]byte, error) {
	switch len(given) {
	case 0:
		return nil, nil
	case sha256.Size:
		return given, nil
	default:
		return nil, rpc.Invalid("a SHA-256 is %d bytes long, not %d", sha256.Size, len(given))
	}
}

func resultInfo(key placement.Key, r directory.Result) *placerv1.ObjectInfo {
	return &placerv1.ObjectInfo{Key: key.String(), Size: r.Size, Sha256: r.SHA256(), Generation: uint64(r.Generation)}
}

func objectInfo(o *objects.Object) *placerv1.ObjectInfo {
	return &placerv1.ObjectInfo{Key: o.Key.String(), Size: o.Size, Sha256: o.SHA256(), Generation: o.Generation, Unconfirmed: o.Unconfirmed}
}

// PutObject implements ObjectService.
func (s Objects) PutObject(stream grpc.ClientStreamingServer[placerv1.PutObjectRequest, placerv1.PutObjectResponse]) error {
	first, err := stream.Recv()
	if errors.Is(err, io.EOF) {
		return rpc.Invalid("a put needs a first message, with the key")
	}
	if err != nil {
		return err
	}
	u := objects.Upload{Size: first.Size, Body: &objects.StreamReader{Rest: first.GetData(), Next: func() ([]byte, error) {
		in, err := stream.Recv()
		return in.GetData(), err
	}}}
	if u.Name, err = parseName(first.GetNamespace(), first.GetKey(), first.GetSize()); err != nil {
		return err
	}
	if u.Checksum, err = parseChecksum(first.GetSha256()); err != nil {
		return err
	}
	// Refuse a stale token now, and not only when all the bytes have come.
	if _, err := s.Router.CallersFencingToken(stream.Context()); err != nil {
		return err
	}
	// A client that cannot read its bytes twice waits for this before it reads on.
	if err := stream.SendHeader(nil); err != nil {
		return err
	}
	r, err := s.Objects.PutStream(stream.Context(), u)
	if err != nil {
		return err
	}
	code := codes.Unavailable
	switch r.Status {
	case directory.Committed, directory.Exists:
		return stream.SendAndClose(&placerv1.PutObjectResponse{Info: resultInfo(u.Key, r), Existed: r.Status == directory.Exists})
	case directory.Conflict:
		code = codes.AlreadyExists
	case directory.Full:
		code = codes.ResourceExhausted
	}
	return status.Errorf(code, "key %q: %s", u.Key, r.Reason)
}

// PutObjects implements ObjectService.
func (s Objects) PutObjects(ctx context.Context, in *placerv1.PutObjectsRequest) (*placerv1.PutObjectsResponse, error) {
	request, err := newRequest(directory.Reserve, in.GetNamespace(), in.GetBlobs(), func(b *placerv1.Blob, _ *directory.Item) string { return b.GetKey() })
	if err != nil {
		return nil, err
	}
	blobs, total := make([]objects.Blob, len(request.Items)), 0
	for i, b := range in.GetBlobs() {
		total += len(b.GetData())
		if total > batchBytes || len(b.GetData()) > disk.SmallObject {
			return nil, rpc.Invalid("key %.80q: this call takes objects of up to 1 MiB, and 3 MiB in all; PutObject takes any", b.GetKey())
		}
		blobs[i] = objects.Blob{Key: request.Items[i].Key, Data: b.GetData(), BeforeFence: in.GetBeforeFence()}
	}
	results, err := s.Objects.Put(ctx, request.Namespace, blobs)
	if err != nil {
		return nil, err
	}
	out := newMessages[placerv1.PutResult](len(results))
	for i, r := range results {
		out[i].Info, out[i].Status, out[i].Reason = resultInfo(blobs[i].Key, r), translate(statuses[:], r.Status), r.Reason
	}
	return &placerv1.PutObjectsResponse{Results: out}, nil
}

// HaveObjects implements ObjectService.
func (s Objects) HaveObjects(ctx context.Context, in *placerv1.HaveObjectsRequest) (*placerv1.HaveObjectsResponse, error) {
	request, err := newRequest(directory.Have, in.GetNamespace(), in.GetObjects(), func(f *placerv1.Fingerprint, item *directory.Item) string {
		item.Size, item.Checksum = f.GetSize(), f.GetSha256()
		return f.GetKey()
	})
	if err != nil {
		return nil, err
	}
	for _, item := range request.Items {
		if len(item.Checksum) != sha256.Size {
			return nil, rpc.Invalid("key %.80q: a SHA-256 is %d bytes long, not %d", item.Key, sha256.Size, len(item.Checksum))
		}
	}
	request.Managed = true
	results, err := s.Objects.Have(ctx, request)
	return &placerv1.HaveObjectsResponse{Results: keyStatuses(request, results)}, err
}

func (s Objects) find(ctx context.Context, namespace, key string, checksum []byte, generation uint64) (*objects.Object, error) {
	name, err := parseName(namespace, key, 0)
	if err != nil {
		return nil, err
	}
	if checksum, err = parseChecksum(checksum); err != nil {
		return nil, err
	}
	found, err := s.Objects.Find(ctx, name.Namespace, []placement.Key{name.Key})
	if err != nil {
		return nil, err
	}
	switch o := found[0]; {
	case o != nil && checksum != nil && o.SHA256() == nil:
		return nil, rpc.Invalid("key %q was not put through placer, so it has no checksum to compare", key)
	case o != nil && (checksum == nil || bytes.Equal(checksum, o.Checksum[:])) && (generation == 0 || generation == o.Generation):
		return o, nil
	case o != nil && o.Unconfirmed:
		return nil, errors.New("etcd is away, and the disks that answer have other bytes under that key")
	default:
		return nil, objects.NotFound(name)
	}
}

// StatObject implements ObjectService.
func (s Objects) StatObject(ctx context.Context, in *placerv1.StatObjectRequest) (*placerv1.StatObjectResponse, error) {
	o, err := s.find(ctx, in.GetNamespace(), in.GetKey(), nil, 0)
	if err != nil {
		return nil, err
	}
	return &placerv1.StatObjectResponse{Info: objectInfo(o)}, nil
}

// GetObject implements ObjectService.
func (s Objects) GetObject(in *placerv1.GetObjectRequest, stream grpc.ServerStreamingServer[placerv1.GetObjectResponse]) error {
	o, err := s.find(stream.Context(), in.GetNamespace(), in.GetKey(), in.GetSha256(), in.GetGeneration())
	if err != nil {
		return err
	}
	if in.GetOffset() > o.Size {
		return status.Errorf(codes.OutOfRange, "key %q has %d bytes, so there is no offset %d", o.Key, o.Size, in.GetOffset())
	}
	length := o.Size - in.GetOffset()
	if in.GetLength() != 0 {
		length = min(length, in.GetLength())
	}
	next := s.Objects.Stream(stream.Context(), o, in.GetOffset(), length)
	for out := (&placerv1.GetObjectResponse{Info: objectInfo(o)}); ; out = new(placerv1.GetObjectResponse) {
		if length > 0 {
			if out.Data, err = next(); err != nil {
				return err
			}
		}
		if err := stream.Send(out); err != nil {
			return err
		}
		length -= uint64(len(out.Data))
		if length == 0 {
			return nil
		}
	}
}

// GetObjects implements ObjectService.
func (s Objects) GetObjects(ctx context.Context, in *placerv1.GetObjectsRequest) (*placerv1.GetObjectsResponse, error) {
	request, err := newRequest(directory.Locate, in.GetNamespace(), in.GetKeys(), bareKey)
	if err != nil {
		return nil, err
	}
	keys := make([]placement.Key, len(request.Items))
	for i, item := range request.Items {
		keys[i] = item.Key
	}
	found, err := s.Objects.Find(ctx, request.Namespace, keys)
	if err != nil {
		return nil, err
	}
	var results, toFill []*placerv1.GetResult
	var toRead []*objects.Object
	const resultBytes = 80 // what a result takes besides its key and data
	room := batchBytes
	for i, o := range found {
		result := new(placerv1.GetResult)
		if o != nil {
			result.Info, result.Omitted = objectInfo(o), o.Size > disk.SmallObject
		}
		withData := o != nil && !result.Omitted
		room -= len(in.GetKeys()[i]) + resultBytes
		if withData {
			room -= int(o.Size)
		}
		if room < 0 {
			break
		}
		results = append(results, result)
		if withData {
			toFill, toRead = append(toFill, result), append(toRead, o)
		}
	}
	data, errs := s.Objects.ReadWhole(ctx, toRead)
	for i, result := range toFill {
		result.Data = data[i]
		if status.Code(errs[i]) == codes.NotFound {
			result.Info = nil
		} else if errs[i] != nil {
			return nil, errs[i]
		}
	}
	return &placerv1.GetObjectsResponse{Results: results}, nil
}

// CheckObjects implements ObjectService.
func (s Objects) CheckObjects(in *placerv1.CheckObjectsRequest, stream grpc.ServerStreamingServer[placerv1.CheckObjectsResponse]) error {
	if _, err := parseNamespace(in.GetNamespace()); err != nil {
		return err
	}
	return s.Objects.Check(stream.Context(), in, stream.Send)
}
