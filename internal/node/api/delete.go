package api

import (
	"context"
	"slices"

	"github.com/placer/placer/cluster"
	"github.com/placer/placer/internal/directory"
	"github.com/placer/placer/internal/directory/record"
	"github.com/placer/placer/internal/files/chunkkey"
	"github.com/placer/placer/internal/rpc"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

// Delete implements PlacerService.
func (s Placer) Delete(ctx context.Context, in *placerv1.DeleteRequest) (*placerv1.DeleteResponse, error) {
	request, err := newRequest(directory.Delete, in.GetNamespace(), in.GetKeys(), bareKey)
	if err != nil {
		return nil, err
	}
	request.NoDrop, request.UnusedSince = in.GetNoDrop(), in.GetUnusedSince()
	generations := in.GetGenerations()
	if len(generations) > 0 && (len(generations) != len(request.Items) || slices.Contains(generations, 0)) {
		return nil, rpc.Invalid("a delete takes no generations, or one for each key and none of them 0")
	}
	for i, generation := range generations {
		request.Items[i].Generation = record.Position(generation)
	}
	// No record is stamped with an epoch that has not begun, so it would spare nothing.
	if request.UnusedSince > s.Registry.View().Epochs[request.Namespace] {
		view, err := s.Registry.Refresh(ctx)
		if err != nil {
			return nil, rpc.NotApplied(err)
		}
		if request.UnusedSince > view.Epochs[request.Namespace] {
			return nil, rpc.Invalid(`a collection with epoch %d has not begun in namespace %q; use the epoch that "gc begin" gave for it`,
				request.UnusedSince, request.Namespace)
		}
	}
	if err := s.checkDelete(ctx, in, request); err != nil {
		return nil, rpc.NotApplied(err)
	}
	if err := s.Home.ThrottleDelete(request); err != nil {
		return nil, rpc.NotApplied(err)
	}
	if request.NoDrop || s.Registry.View().Settings.ForgetDrops { // the caller may remove bytes from any node
		if err := s.Registry.NoteDrops(ctx, func(*cluster.Member) bool { return true }); err != nil {
			return nil, rpc.NotApplied(err)
		}
	}
	results, err := s.apply(ctx, request)
	return &placerv1.DeleteResponse{Results: results}, err
}

// checkDelete refuses a delete that would damage a file, or that rests on a
// directory which a recovery has left incomplete. It changes nothing.
func (s Placer) checkDelete(ctx context.Context, in *placerv1.DeleteRequest, request *directory.Request) error {
	view := s.Registry.View()
	if view.EpochIsVoid(request.UnusedSince) {
		return rpc.Blocked("epoch %d of namespace %q began before etcd was recovered, so it no longer shows what is in use; begin the collection again",
			request.UnusedSince, request.Namespace)
	}
	mayBeUnrecorded := len(in.GetGenerations()) == 0 && !s.Registry.KnownAdopted(view.Map)
	mayBeChunks := !in.GetFileChunks() && slices.ContainsFunc(in.GetKeys(), func(key string) bool { return len(key) == chunkkey.Length })
	if !mayBeUnrecorded && !mayBeChunks || request.NoDrop {
		return nil
	}
	if external, err := s.Home.External(ctx, request.Namespace); err != nil || external {
		return err
	}
	located, err := s.Objects.Locate(ctx, &directory.Request{Verb: directory.Locate, Namespace: request.Namespace, Items: request.Items})
	if err != nil || !mayBeChunks {
		return err
	}
	for i, r := range located.Results {
		if key := request.Items[i].Key.String(); r.Checksum != nil && key == chunkkey.Of(r.Checksum) {
			return rpc.Blocked(`key %q is a chunk that files may need; remove files with "placerctl file rm", and their chunks with "placerctl file gc"`, key)
		}
	}
	return nil
}
