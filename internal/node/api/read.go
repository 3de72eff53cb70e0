package api

import (
	"cmp"
	"context"

	"google.golang.org/grpc"

	"github.com/placer/placer/cluster"
	"github.com/placer/placer/internal/directory"
	"github.com/placer/placer/internal/directory/record"
	"github.com/placer/placer/internal/rpc"
	"github.com/placer/placer/placement"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

const (
	// pageBytes is gRPC's default limit for a message.
	pageBytes = 4 << 20
	// recordBytes is room for a record with the longest key and names, without its URLs.
	recordBytes = 8 << 10
)

// Locate implements PlacerService.
func (s Placer) Locate(ctx context.Context, in *placerv1.LocateRequest) (*placerv1.LocateResponse, error) {
	packed := in.GetPacked()
	request, err := newRequest(directory.Locate, in.GetNamespace(), in.GetKeys(), bareKey)
	if err == nil {
		err = addPacked(request, packed)
	}
	if err != nil {
		return nil, err
	}
	located, err := s.Objects.Locate(ctx, request)
	if err != nil {
		return nil, err
	}
	names := &namer{view: located.View} // nodes that have just answered are alive
	if !located.Unconfirmed {
		names = s.healthyFirst(located.View)
	}
	if len(packed) > 0 {
		columns := inColumns(names, states[:], request.Items, located.Results)
		columns.Unconfirmed = located.Unconfirmed
		return &placerv1.LocateResponse{Columns: columns}, nil
	}
	records := newMessages[placerv1.Record](len(located.Results))
	for i, r := range located.Results {
		names.fill(records[i], request.Namespace, request.Items[i].Key, r)
		records[i].Unconfirmed = located.Unconfirmed
	}
	return &placerv1.LocateResponse{Records: records}, nil
}

func (n *namer) fill(out *placerv1.Record, namespace placement.Namespace, key placement.Key, r directory.Result) {
	out.Namespace, out.Key, out.Size, out.Generation = string(namespace), key.String(), r.Size, uint64(r.Generation)
	out.State, out.Sha256 = translate(states[:], r.Status), r.Checksum
	holders := n.inOrder(key, r.Holders)
	out.Nodes, out.Addrs = n.names(holders)
	out.Urls = n.urls(namespace, key, r.Checksum, holders)
}

// Candidates implements PlacerService.
func (s Placer) Candidates(ctx context.Context, in *placerv1.CandidatesRequest) (*placerv1.CandidatesResponse, error) {
	request, err := newRequest(directory.Locate, in.GetNamespace(), in.GetKeys(), bareKey)
	if err != nil {
		return nil, err
	}
	view, err := s.Registry.Refresh(ctx) // so that all nodes agree, even just after a join
	if err != nil {
		return nil, err
	}
	topology, err := s.topologyOf(ctx, view, request.Namespace)
	if err != nil {
		return nil, err
	}
	names := namer{view: view}
	results := newMessages[placerv1.KeyCandidates](len(request.Items))
	var ids []placement.NodeID
	for i, item := range request.Items {
		ids = topology.Candidates(ids[:0], topology.Fingerprint(request.Namespace, item.Key))
		results[i].Key = item.Key.String()
		results[i].Candidates, _ = names.names(ids)
	}
	return &placerv1.CandidatesResponse{Results: results}, nil
}

// topologyOf returns the topology that places a namespace's objects. One that has
// had no write yet counts as external.
func (b *Backend) topologyOf(ctx context.Context, view *cluster.View, namespace placement.Namespace) (*placement.Topology, error) {
	if policy := view.Policy(namespace, false); policy == view.Policy(namespace, true) {
		return view.Topology.For(policy), nil
	}
	managed, err := b.Home.Managed(ctx, namespace)
	return view.Topology.For(view.Policy(namespace, managed)), err
}

// List implements PlacerService.
func (s Placer) List(in *placerv1.ListRequest, stream grpc.ServerStreamingServer[placerv1.ListResponse]) error {
	filter, err := s.listFilter(stream.Context(), in)
	if err != nil {
		return err
	}
	checkWhole, err := s.Objects.ListingCheck(stream.Context(), filter.Namespace)
	if err != nil {
		return err
	}
	var page []*placerv1.Record
	room := pageBytes
	// An empty page tells the caller that the listing is still making progress.
	send := func() error {
		records := page
		page, room = nil, pageBytes
		return stream.Send(&placerv1.ListResponse{Records: records})
	}
	var names *namer
	err = s.Router.List(stream.Context(), filter, send, func(view *cluster.View, namespace placement.Namespace, r *record.Record) error {
		if names == nil {
			names = s.healthyFirst(view)
		}
		listed, size := names.listed(namespace, r), recordBytes
		for _, url := range listed.GetUrls() {
			size += len(url)
		}
		if size > room {
			if err := send(); err != nil {
				return err
			}
		}
		page, room = append(page, listed), room-size
		return nil
	})
	if err != nil {
		return err
	}
	// A listing for one node is what an audit compares with that node's store.
	if err := send(); err != nil || filter.Node != 0 {
		return err
	}
	return checkWhole()
}

func (n *namer) listed(namespace placement.Namespace, r *record.Record) *placerv1.Record {
	out := new(placerv1.Record)
	n.fill(out, namespace, r.Key, directory.Result{Status: directory.StatusOf(r), Size: r.Size, Generation: r.Generation, Holders: r.Holders, Checksum: r.Checksum})
	for _, task := range r.Tasks {
		name, _ := n.names([]placement.NodeID{task.Node})
		switch task.Op {
		case record.Copy:
			out.CopyingTo = append(out.CopyingTo, name...)
		case record.Drop:
			out.DroppingFrom = append(out.DroppingFrom, name...)
		}
	}
	return out
}

func (s Placer) listFilter(ctx context.Context, in *placerv1.ListRequest) (f directory.Filter, err error) {
	f = directory.Filter{Prefix: in.GetPrefix(), WithTasks: in.GetWithTasks()}
	// Both are sent to every partition.
	if max(len(f.Prefix), len(in.GetAfterNamespace())) > placement.MaxKeyLength {
		return f, rpc.Invalid("a listing's prefix and after_namespace take at most %d bytes", placement.MaxKeyLength)
	}
	if !in.GetAllNamespaces() {
		if f.Namespace, err = parseNamespace(in.GetNamespace()); err != nil {
			return f, err
		}
	}
	if in.GetAfterKey() != "" {
		if f.AfterKey, err = placement.ParseKey(in.GetAfterKey()); err != nil {
			return f, rpc.Invalid("after_key: %v", err)
		}
		f.AfterNamespace = cmp.Or(placement.Namespace(in.GetAfterNamespace()), f.Namespace)
	}
	for status, state := range states {
		if state == in.GetState() {
			f.Status = directory.Status(status)
		}
	}
	if f.Status == 0 && in.GetState() != placerv1.State_STATE_UNSPECIFIED {
		return f, rpc.Invalid("there is no state %d", in.GetState())
	}
	if in.GetNode() != "" {
		member, err := s.memberNamed(ctx, in.GetNode())
		if err != nil {
			return f, err
		}
		f.Node = member.ID
	}
	return f, nil
}
