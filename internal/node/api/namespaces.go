package api

import (
	"context"
	"errors"

	"github.com/placer/placer/cluster"
	"github.com/placer/placer/internal/auth"
	"github.com/placer/placer/internal/auth/secrets"
	"github.com/placer/placer/internal/directory"
	"github.com/placer/placer/internal/directory/namespaces"
	"github.com/placer/placer/internal/each"
	"github.com/placer/placer/internal/rpc"
	"github.com/placer/placer/placement"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

// Namespaces implements placer.v1.NamespaceService.
type Namespaces struct {
	placerv1.UnimplementedNamespaceServiceServer
	*Backend
}

// requireNamespace is parseNamespace without its default, which is too easy to remove by mistake.
func requireNamespace(text string) (placement.Namespace, error) {
	if text == "" {
		return "", rpc.Invalid("the namespace's name is empty")
	}
	return parseNamespace(text)
}

// CreateNamespace implements NamespaceService.
func (s Namespaces) CreateNamespace(ctx context.Context, in *placerv1.CreateNamespaceRequest) (*placerv1.CreateNamespaceResponse, error) {
	name, err := requireNamespace(in.GetName())
	if err != nil {
		return nil, err
	}
	kind := directory.Managed
	if in.GetExternal() {
		kind = directory.External
	}
	var settings cluster.Namespace
	applySettings(in.GetSettings(), &settings)
	if err := namespaces.Create(ctx, s.Home, s.Router.UpdateMap, name, kind, settings); err != nil {
		return nil, err
	}
	described, err := s.describe(ctx, name)
	return &placerv1.CreateNamespaceResponse{Namespace: described}, err
}

// SetNamespace implements NamespaceService.
func (s Namespaces) SetNamespace(ctx context.Context, in *placerv1.SetNamespaceRequest) (*placerv1.SetNamespaceResponse, error) {
	name, err := requireNamespace(in.GetName())
	if err != nil {
		return nil, err
	}
	err = namespaces.Set(ctx, s.Home, s.Router.UpdateMap, name, func(settings *cluster.Namespace) { applySettings(in.GetSettings(), settings) }, in.GetTrim())
	if err != nil {
		return nil, err
	}
	described, err := s.describe(ctx, name)
	return &placerv1.SetNamespaceResponse{Namespace: described}, err
}

func applySettings(in *placerv1.NamespaceSettings, settings *cluster.Namespace) {
	if in == nil {
		return
	}
	if in.Replicas != nil {
		settings.Replicas = int(in.GetReplicas())
	}
	if in.Class != nil {
		settings.Class = in.GetClass()
	}
	if in.Quota != nil {
		settings.Quota = in.GetQuota()
	}
	if in.QuotaObjects != nil {
		settings.QuotaObjects = in.GetQuotaObjects()
	}
}

// RemoveNamespace implements NamespaceService.
func (s Namespaces) RemoveNamespace(ctx context.Context, in *placerv1.RemoveNamespaceRequest) (*placerv1.RemoveNamespaceResponse, error) {
	name, err := requireNamespace(in.GetName())
	if err != nil {
		return nil, err
	}
	err = namespaces.Remove(ctx, s.Home, name, in.Epoch)
	if errors.Is(err, namespaces.ErrStale) {
		return &placerv1.RemoveNamespaceResponse{Stale: true}, nil
	}
	return &placerv1.RemoveNamespaceResponse{}, err
}

// ListNamespaces implements NamespaceService.
func (s Namespaces) ListNamespaces(ctx context.Context, in *placerv1.ListNamespacesRequest) (*placerv1.ListNamespacesResponse, error) {
	if len(in.GetNames()) > rpc.MaxKeys {
		return nil, rpc.Invalid("a call takes at most %d names, not %d", rpc.MaxKeys, len(in.GetNames()))
	}
	var names []placement.Namespace
	for _, text := range in.GetNames() {
		name, err := requireNamespace(text)
		if err == nil {
			err = s.Guard.Check(ctx, auth.Need{Role: secrets.Read, Namespace: name})
		}
		if err != nil {
			return nil, err
		}
		names = append(names, name)
	}
	infos, err := s.ReadableNamespaces(ctx, names...)
	return &placerv1.ListNamespacesResponse{Namespaces: each.Map(infos, namespaceMessage)}, err
}

// ReadableNamespaces describes some namespaces that the caller is known to be allowed, or else all that it may read.
func (b *Backend) ReadableNamespaces(ctx context.Context, allowed ...placement.Namespace) ([]namespaces.Info, error) {
	if readable, all := b.Guard.Readable(ctx); len(allowed) == 0 && !all {
		if allowed = readable; len(allowed) == 0 {
			return nil, nil
		}
	}
	return namespaces.List(ctx, b.Home, allowed...)
}

func (s Namespaces) describe(ctx context.Context, name placement.Namespace) (*placerv1.Namespace, error) {
	infos, err := namespaces.List(ctx, s.Home, name)
	if err != nil {
		return nil, err
	}
	if len(infos) == 0 {
		return nil, rpc.Blocked("namespace %q has just been removed", name)
	}
	return namespaceMessage(infos[0]), nil
}

var namespaceKinds = map[directory.Kind]placerv1.Namespace_Kind{
	directory.Managed:  placerv1.Namespace_KIND_MANAGED,
	directory.External: placerv1.Namespace_KIND_EXTERNAL,
}

func namespaceMessage(n namespaces.Info) *placerv1.Namespace {
	return &placerv1.Namespace{
		Name: string(n.Name), Kind: namespaceKinds[n.Kind],
		Objects: n.Usage.Live().Objects, Bytes: n.Usage.Live().Bytes, Pending: n.Usage.Pending.Objects, Deleting: n.Usage.Deleted,
		Replicas: uint32(n.Policy.Copies), OwnReplicas: n.Settings.Replicas != 0, Class: n.Policy.Class,
		Quota: n.Settings.Quota, QuotaObjects: n.Settings.QuotaObjects, Removing: n.Removing(),
	}
}
