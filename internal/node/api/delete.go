package api

import (
	"context"
	"slices"

	"github.com/placer/placer/internal/directory"
	"github.com/placer/placer/internal/files/chunkkey"
	"github.com/placer/placer/internal/rpc"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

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
