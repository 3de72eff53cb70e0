package objects

import (
	"bytes"
	"context"
	"errors"
	"io"
	"slices"
	"sync"

	"google.golang.org/grpc/status"

	"github.com/placer/placer/cluster"
	"github.com/placer/placer/internal/directory"
	"github.com/placer/placer/internal/objects/attached"
	"github.com/placer/placer/internal/objects/disk"
	"github.com/placer/placer/internal/objects/store"
	"github.com/placer/placer/internal/rpc"
	"github.com/placer/placer/internal/rpc/peerpb"
	"github.com/placer/placer/placement"
)

// requestsAtOnce bounds the requests that one job has under way at an attached store.
const requestsAtOnce = 16

var (
	errNoStore = errors.New("it has no --store")
	// errPathUnchecked is no [disk.ErrMissing], since the node's --store-path may be wrong.
	errPathUnchecked = errors.New("it does not find the file, and has yet to check its store")
)

// nameError says why a key can have no file in this node's attached store.
type nameError struct{ error }

func isNameError(err error) bool {
	_, is := errors.AsType[nameError](err)
	return is
}

// member returns this node's entry in the map. The node must have joined.
func (s *Service) member() *cluster.Member { return s.Registry.View().Member(s.self()) }

// fileName returns the name of an object's file in the attached store.
func (s *Service) fileName(name disk.Name) (string, error) {
	switch {
	case s.Attached == nil:
		return "", errNoStore
	case s.joined.Load() == nil:
		return "", errNotJoined
	}
	if s.Attached.Template.Bare() {
		if err := s.Registry.View().CheckBare(name.Namespace); err != nil {
			return "", nameError{err}
		}
	}
	file, err := s.Attached.Template.Name(name.Namespace, name.Key)
	if err != nil {
		return "", nameError{err}
	}
	return file, nil
}

// useNamespace must come before a namespace's files are changed or recorded.
func (s *Service) useNamespace(ctx context.Context, namespace placement.Namespace) error {
	if !s.Attached.Template.Bare() || s.Registry.View().BareNamespace != "" {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	return s.Registry.UseBare(ctx, namespace)
}

// takeTurn waits for the right to change an object's file.
func (s *Service) takeTurn(ctx context.Context, name disk.Name) (*attached.Turn, error) {
	if _, err := s.fileName(name); err != nil {
		return nil, err
	}
	if err := s.useNamespace(ctx, name.Namespace); err != nil {
		return nil, err
	}
	file, err := s.fileName(name) // another namespace may have come first
	if err != nil {
		return nil, err
	}
	return s.Attached.Take(ctx, file)
}

// write is [attached.Turn.Write]. A store that keeps failing makes its node sick.
func (s *Service) write(turn *attached.Turn, o *Object, body io.Reader) error {
	request := attached.Request{Namespace: o.Namespace, Key: o.Key.String(), Generation: o.Generation, Releases: s.Registry.View().Releases}
	err := turn.Write(request, o.content(), body)
	if _, failed := errors.AsType[attached.StoreFailure](err); failed && !errors.Is(err, store.ErrBadName) {
		s.joined.Load().Gossip.ReportFailure(s.member())
	}
	return err
}

func (o *Object) content() attached.Content {
	return attached.Content{Size: o.Size, SHA256: o.SHA256()}
}

func (s *Service) writeAttachedBatch(ctx context.Context, objects []disk.Object) *peerpb.WriteResponse {
	out := &peerpb.WriteResponse{Superseded: make([]bool, len(objects)), Failures: map[uint32]*peerpb.WriteResponse_Failure{}}
	var mu sync.Mutex
	_ = concurrently(len(objects), requestsAtOnce, func(i int) error { // each copy has its own answer
		err := s.writeAttached(ctx, objects[i].Info, bytes.NewReader(objects[i].Data))
		mu.Lock()
		defer mu.Unlock()
		if out.Superseded[i] = errors.Is(err, disk.ErrSuperseded); err != nil && !out.Superseded[i] {
			failure := status.Convert(rpc.Status(storeError(err)))
			out.Failures[uint32(i)] = &peerpb.WriteResponse_Failure{Code: uint32(failure.Code()), Message: failure.Message()}
		}
		return nil
	})
	return out
}

// writeAttached stores a put's copy. A store knows no generations, so this asks the directory whether the
// put still has the key. Any later write or drop of the file then waits until this one is over.
func (s *Service) writeAttached(ctx context.Context, info disk.Info, body io.Reader) error {
	turn, err := s.takeTurn(ctx, info.Name)
	if err != nil {
		return err
	}
	defer turn.End()
	results, _, err := s.apply(ctx, locateRequest(info.Namespace, []placement.Key{info.Key}))
	if err != nil {
		return err
	}
	r, o := results[0], &Object{Info: info, External: true}
	if uint64(r.Generation) != info.Generation || !slices.Contains(r.Holders, s.self()) {
		return disk.ErrSuperseded
	}
	// Another put of these bytes may rely on the file, and some servers destroy it as a write begins.
	has, err := turn.Has(ctx, o.content())
	if errors.Is(err, attached.ErrOtherBytes) && (r.Status == directory.Pending || r.ExternalChecksum != nil) {
		err = nil // they are an earlier life's, or damaged
	}
	if err == nil && has {
		err = attached.Discard(o.content(), body)
	} else if err == nil {
		err = s.write(turn, o, body)
	}
	if err != nil {
		return err
	}
	return s.Attached.CheckMarker(ctx)
}

// unlessPathUnchecked lets a missing file count as one only if the node is known to look in the right place.
func (s *Service) unlessPathUnchecked(err error) error {
	if errors.Is(err, disk.ErrMissing) && s.member().Store.CheckedAt == 0 {
		return errPathUnchecked
	}
	return err
}

func (s *Service) readAttached(ctx context.Context, name disk.Name, r *peerpb.Range) ([]byte, error) {
	file, err := s.fileName(name)
	if err != nil {
		return nil, err
	}
	data, err := s.Attached.Read(ctx, file, attached.Content{Size: r.GetSize(), SHA256: r.GetSha256()}, r.GetOffset(), r.GetLength())
	return data, s.unlessPathUnchecked(err)
}

// Examine implements peerpb.HolderServer.
func (h Holder) Examine(ctx context.Context, in *peerpb.ExamineRequest) (*peerpb.ExamineResponse, error) {
	namespace, err := h.checkRequest(in.GetIdentity(), in.GetNamespace())
	if err != nil {
		return nil, err
	}
	name, err := nameOf(namespace, in.GetCopy().GetKey())
	if err != nil {
		return nil, err
	}
	want := attached.Content{Size: in.GetCopy().GetSize(), SHA256: in.GetCopy().GetSha256()}
	sum, err := h.lookAt(ctx, name, want, in.GetDeep() || len(want.SHA256) == 0)
	if err = h.unlessPathUnchecked(err); isBad(err) {
		return &peerpb.ExamineResponse{Missing: errors.Is(err, disk.ErrMissing)}, h.examineSuspects(ctx, []disk.Name{name})
	}
	return &peerpb.ExamineResponse{Sha256: sum}, err
}

// lookAt checks a copy's size or, if deep, its bytes. It returns the copy's SHA-256 as far as that is known.
func (s *Service) lookAt(ctx context.Context, name disk.Name, want attached.Content, deep bool) ([]byte, error) {
	file, err := s.fileName(name)
	if err != nil {
		return nil, err
	}
	if deep {
		return s.Attached.Verify(ctx, file, want)
	}
	return want.SHA256, s.Attached.Check(ctx, file, want)
}

// FindUnrecorded implements peerpb.HolderServer.
func (h Holder) FindUnrecorded(ctx context.Context, in *peerpb.DescribeRequest) (*peerpb.FindUnrecordedResponse, error) {
	namespace, err := h.checkRequest(in.GetIdentity(), in.GetNamespace())
	if err != nil {
		return nil, err
	}
	infos := make([]disk.Info, len(in.GetKeys()))
	for i, key := range in.GetKeys() {
		if infos[i].Name, err = nameOf(namespace, key); err != nil {
			return nil, err
		}
	}
	// Most keys have no file, and those need not wait for the mover.
	if infos, err = h.present(ctx, infos); err != nil {
		return nil, err
	}
	out := new(peerpb.FindUnrecordedResponse)
	return out, h.offerAttached(ctx, infos, true, func(info disk.Info, r directory.Result) {
		if r.Status != directory.Pending {
			out.Keys = append(out.Keys, []byte(info.Key.Binary()))
		}
	})
}
