// Package api implements the public gRPC services. It checks requests, sends
// them to the homes and turns node IDs into names.
package api

import (
	"cmp"
	"context"
	"slices"

	"github.com/placer/placer/client"
	"github.com/placer/placer/cluster"
	"github.com/placer/placer/internal/auth"
	"github.com/placer/placer/internal/directory"
	"github.com/placer/placer/internal/directory/router"
	"github.com/placer/placer/internal/objects"
	"github.com/placer/placer/internal/rebalance"
	"github.com/placer/placer/internal/rpc"
	"github.com/placer/placer/placement"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

// Backend is the parts of a running node that the services use.
type Backend struct {
	// Joined is closed once all of the rest is set.
	Joined     <-chan struct{}
	Cluster    string
	Registry   *cluster.Registry
	Gossip     *cluster.Gossip
	Home       *directory.Home
	Router     *router.Router
	Rebalancer *rebalance.Rebalancer
	Objects    *objects.Service
	Guard      *auth.Guard
	// OthersMaps returns the last maps of the nodes that answer. It is set from the start.
	OthersMaps func(context.Context) [][]byte
	// Self calls this node without credentials, so its user must check the caller's.
	Self *client.Client
}

// Placer implements placer.v1.PlacerService.
type Placer struct {
	placerv1.UnimplementedPlacerServiceServer
	*Backend
}

func parseNamespace(text string) (placement.Namespace, error) {
	if text == "" {
		return placement.DefaultNamespace, nil
	}
	namespace, err := placement.ParseNamespace(text)
	if err != nil {
		return "", rpc.Invalid("namespace %.200q: %v", text, err)
	}
	return namespace, nil
}

func checkCount(keys int) error {
	if keys > rpc.MaxKeys {
		return rpc.Invalid("a call takes at most %d keys, not %d", rpc.MaxKeys, keys)
	}
	return nil
}

// newRequest checks a batch. describe returns an element's key, and fills in the rest of its item.
func newRequest[T any](verb directory.Verb, namespace string, batch []T, describe func(T, *directory.Item) string) (*directory.Request, error) {
	if err := checkCount(len(batch)); err != nil {
		return nil, err
	}
	request := &directory.Request{Verb: verb, Items: make([]directory.Item, len(batch))}
	var err error
	if request.Namespace, err = parseNamespace(namespace); err != nil {
		return nil, err
	}
	for i, element := range batch {
		item := &request.Items[i]
		text := describe(element, item)
		item.Key, err = placement.ParseKey(text)
		if err := cmp.Or(err, rpc.CheckSize(item.Size)); err != nil {
			return nil, rpc.InvalidKey(i, text, err)
		}
	}
	return request, nil
}

// addPacked gives a request the keys that have come packed, if any.
func addPacked(request *directory.Request, packed []byte) error {
	keys := rpc.CountPacked(packed)
	if keys > 0 && len(request.Items) > 0 {
		return rpc.Invalid("a call has its keys packed or in a list, not both")
	}
	if err := checkCount(keys); err != nil {
		return err
	}
	request.Items = slices.Grow(request.Items, keys)
	err := rpc.Unpack(packed, func(key placement.Key, size uint64) {
		request.Items = append(request.Items, directory.Item{Key: key, Size: size})
	})
	if err != nil {
		return rpc.Invalid("key %d of the call: %v", len(request.Items)+1, err)
	}
	return nil
}

func bareKey(key string, _ *directory.Item) string { return key }

// memberNamed finds a node in a view, and asks etcd before it says that there is none.
func (b *Backend) memberNamed(ctx context.Context, name string) (*cluster.Member, error) {
	if member := b.Registry.View().Named(name); member != nil {
		return member, nil
	}
	view, err := b.Registry.Refresh(ctx)
	if err != nil {
		return nil, err
	}
	return mustFind(view.Map, name)
}

func mustFind(m *cluster.Map, name string) (*cluster.Member, error) {
	if member := m.Named(name); member != nil {
		return member, nil
	}
	if isHost(m, name) {
		return nil, rpc.Invalid(`there is no node %q, only a host of that name; "placerctl status" lists its nodes`, name)
	}
	return nil, rpc.Invalid(`there is no node %.300q; "placerctl status" lists the nodes`, name)
}

// GetCluster implements PlacerService. It needs no etcd, and runs on nodes that have not joined too.
func (s Placer) GetCluster(context.Context, *placerv1.GetClusterRequest) (*placerv1.GetClusterResponse, error) {
	answer := &placerv1.GetClusterResponse{Name: s.Cluster}
	if view := s.Registry.LastKnown(); view != nil {
		answer.Id = view.ID
	}
	select {
	case <-s.Joined:
		self := s.Registry.View().Member(s.Home.Self)
		answer.Sick = self != nil && !s.Gossip.Health(self).Responsive()
	default:
	}
	return answer, nil
}
