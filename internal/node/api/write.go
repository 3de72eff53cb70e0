package api

import (
	"context"
	"errors"
	"io"
	"slices"
	"time"

	"google.golang.org/grpc"

	"github.com/placer/placer/cluster"
	"github.com/placer/placer/internal/directory"
	"github.com/placer/placer/internal/directory/record"
	"github.com/placer/placer/internal/rpc"
	"github.com/placer/placer/placement"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

// maxFailedNodes bounds a list that travels with every key of its call.
const maxFailedNodes = 32

// Reserve implements PlacerService.
func (s Placer) Reserve(ctx context.Context, in *placerv1.ReserveRequest) (*placerv1.ReserveResponse, error) {
	failed, err := s.failedNodes(ctx, in.GetFailedNodes())
	if err != nil {
		return nil, err
	}
	rows, columns, err := s.placements(ctx, directory.Reserve, in, failed)
	return &placerv1.ReserveResponse{Placements: rows, Columns: columns}, err
}

// failedNodes leaves out a node that has been removed since it failed the writer.
func (s Placer) failedNodes(ctx context.Context, names []string) (ids []placement.NodeID, err error) {
	names = slices.Compact(slices.Sorted(slices.Values(names)))
	if len(names) > maxFailedNodes {
		return nil, rpc.Invalid("a reserve names at most %d failed nodes", maxFailedNodes)
	}
	for _, name := range names {
		member, err := s.memberNamed(ctx, name)
		if err == nil {
			ids = append(ids, member.ID)
		} else if !slices.ContainsFunc(s.Registry.View().Members, func(m cluster.Member) bool { return m.Name == name }) {
			return nil, err
		}
	}
	return ids, nil
}

// Place implements PlacerService.
func (s Placer) Place(ctx context.Context, in *placerv1.PlaceRequest) (*placerv1.PlaceResponse, error) {
	rows, columns, err := s.placements(ctx, directory.Place, in, nil)
	return &placerv1.PlaceResponse{Placements: rows, Columns: columns}, err
}

type placementRequest interface {
	GetNamespace() string
	GetObjects() []*placerv1.Object
	GetPacked() []byte
}

func (s Placer) placements(ctx context.Context, verb directory.Verb, in placementRequest, failed []placement.NodeID) ([]*placerv1.Placement, *placerv1.Columns, error) {
	objects := in.GetObjects()
	request, err := newRequest(verb, in.GetNamespace(), objects, func(o *placerv1.Object, item *directory.Item) string {
		item.Size = o.GetSize()
		return o.GetKey()
	})
	packed := in.GetPacked()
	if err == nil {
		err = addPacked(request, packed)
	}
	if err == nil {
		err = s.Objects.AdmitExternal(ctx, request.Namespace, request.Items)
	}
	if err != nil {
		return nil, nil, err
	}
	for i := 0; len(failed) > 0 && i < len(request.Items); i++ {
		request.Items[i].Nodes = failed
	}
	results, view, err := s.Router.Apply(ctx, request)
	if err != nil {
		return nil, nil, err
	}
	names := &namer{view: view} // racing writers must hear the same list
	if len(packed) > 0 {
		return nil, inColumns(names, statuses[:], request.Items, results), nil
	}
	out := newMessages[placerv1.Placement](len(results))
	for i, r := range results {
		p := out[i]
		p.Key, p.Size, p.Generation = rpc.Echo(objects[i].GetKey()), r.Size, uint64(r.Generation)
		p.Status, p.Reason = translate(statuses[:], r.Status), r.Reason
		holders := names.inOrder(request.Items[i].Key, r.Holders)
		p.Nodes, p.Addrs = names.names(holders)
		p.Urls = names.urls(request.Namespace, request.Items[i].Key, r.Checksum, holders)
	}
	return out, nil, nil
}

// Commit implements PlacerService.
func (s Placer) Commit(ctx context.Context, in *placerv1.CommitRequest) (*placerv1.CommitResponse, error) {
	request, err := newRequest(directory.Commit, in.GetNamespace(), in.GetReservations(), func(r *placerv1.Reservation, item *directory.Item) string {
		item.Generation = record.Position(r.GetGeneration())
		return r.GetKey()
	})
	if err != nil {
		return nil, err
	}
	results, err := s.apply(ctx, request)
	return &placerv1.CommitResponse{Results: results}, err
}

// Import implements PlacerService.
func (s Placer) Import(ctx context.Context, in *placerv1.ImportRequest) (*placerv1.ImportResponse, error) {
	request, err := newRequest(directory.Import, in.GetNamespace(), in.GetHoldings(), func(h *placerv1.Holding, item *directory.Item) string {
		item.Size = h.GetSize()
		return h.GetKey()
	})
	if err != nil {
		return nil, err
	}
	request.DryRun, request.Fresh = in.GetDryRun(), in.GetAdopt()
	// A name may have passed to a replacement disk a moment ago.
	view, err := s.Registry.Refresh(ctx)
	if err != nil {
		return nil, err
	}
	ids := map[string]placement.NodeID{}
	for i, h := range in.GetHoldings() {
		item := &request.Items[i]
		if len(h.GetNodes()) == 0 {
			return nil, rpc.Invalid("the key %q comes without a node", item.Key)
		}
		for _, name := range h.GetNodes() {
			if ids[name] == 0 {
				member, err := mustFind(view.Map, name)
				if err != nil {
					return nil, err
				}
				ids[name] = member.ID
			}
			if !slices.Contains(item.Nodes, ids[name]) {
				item.Nodes = append(item.Nodes, ids[name])
			}
		}
	}
	results, err := s.apply(ctx, request)
	return &placerv1.ImportResponse{Results: results}, err
}

func (b *Backend) apply(ctx context.Context, request *directory.Request) ([]*placerv1.KeyStatus, error) {
	results, _, err := b.Router.Apply(ctx, request)
	return keyStatuses(request, results), err
}

func keyStatuses(request *directory.Request, results []directory.Result) []*placerv1.KeyStatus {
	out := newMessages[placerv1.KeyStatus](len(results))
	for i, r := range results {
		out[i].Key, out[i].Status, out[i].Reason = request.Items[i].Key.String(), translate(statuses[:], r.Status), r.Reason
	}
	return out
}

// BeginCollection implements PlacerService.
func (s Placer) BeginCollection(ctx context.Context, in *placerv1.BeginCollectionRequest) (*placerv1.BeginCollectionResponse, error) {
	namespace, err := parseNamespace(in.GetNamespace())
	if err != nil {
		return nil, err
	}
	var epoch uint64 // the view that Update returns may have another collector's later epoch
	_, err = s.Registry.Update(ctx, func(m *cluster.Map) error {
		if err := s.checkCollectable(ctx, m, namespace); err != nil {
			return err
		}
		if m.Epochs == nil {
			m.Epochs = map[placement.Namespace]uint64{}
		}
		epoch = max(m.Epoch(namespace), m.VoidEpoch) + 1
		m.Epochs[namespace] = epoch
		if in.GetRaiseFence() {
			m.CollectionFence++
		}
		return nil
	})
	return &placerv1.BeginCollectionResponse{Epoch: epoch}, err
}

// GetEpoch implements PlacerService.
func (s Placer) GetEpoch(ctx context.Context, in *placerv1.GetEpochRequest) (*placerv1.GetEpochResponse, error) {
	namespace, err := parseNamespace(in.GetNamespace())
	if err != nil {
		return nil, err
	}
	view, err := s.Registry.Refresh(ctx)
	if err != nil {
		return nil, err
	}
	return &placerv1.GetEpochResponse{Epoch: view.Epoch(namespace), Fence: view.CollectionFence}, nil
}

// CallTimeout bounds a call that comes without a deadline.
const CallTimeout = time.Minute

// Batch implements PlacerService.
func (s Placer) Batch(stream grpc.BidiStreamingServer[placerv1.BatchRequest, placerv1.BatchResponse]) error {
	for {
		in, err := stream.Recv()
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err != nil {
			return err
		}
		out, err := s.answer(stream.Context(), in)
		if err != nil {
			return err
		}
		if err := stream.Send(out); err != nil {
			return err
		}
	}
}

func (s Placer) answer(ctx context.Context, in *placerv1.BatchRequest) (*placerv1.BatchResponse, error) {
	ctx, cancel := context.WithTimeout(ctx, CallTimeout)
	defer cancel()
	switch call := in.GetCall().(type) {
	case *placerv1.BatchRequest_Reserve:
		out, err := s.Reserve(ctx, call.Reserve)
		return &placerv1.BatchResponse{Answer: &placerv1.BatchResponse_Reserve{Reserve: out}}, err
	case *placerv1.BatchRequest_Commit:
		out, err := s.Commit(ctx, call.Commit)
		return &placerv1.BatchResponse{Answer: &placerv1.BatchResponse_Commit{Commit: out}}, err
	case *placerv1.BatchRequest_Place:
		out, err := s.Place(ctx, call.Place)
		return &placerv1.BatchResponse{Answer: &placerv1.BatchResponse_Place{Place: out}}, err
	case *placerv1.BatchRequest_Delete:
		out, err := s.Delete(ctx, call.Delete)
		return &placerv1.BatchResponse{Answer: &placerv1.BatchResponse_Delete{Delete: out}}, err
	case *placerv1.BatchRequest_Locate:
		out, err := s.Locate(ctx, call.Locate)
		return &placerv1.BatchResponse{Answer: &placerv1.BatchResponse_Locate{Locate: out}}, err
	default:
		return nil, rpc.Invalid("a batch request must hold one of reserve, commit, place, delete and locate")
	}
}
