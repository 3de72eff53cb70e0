package client

import (
	"cmp"
	"context"

	"github.com/placer/placer/internal/each"
	"github.com/placer/placer/placement"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

// Kind says who keeps a namespace's bytes.
type Kind string

// The kinds of namespace.
const (
	// Managed: placer keeps the bytes.
	Managed Kind = "managed"
	// External: your own store does.
	External Kind = "external"
)

var kinds = [...]Kind{placerv1.Namespace_KIND_MANAGED: Managed, placerv1.Namespace_KIND_EXTERNAL: External}

// Namespace describes a namespace, with exact counts.
type Namespace struct {
	Name string
	// Kind is empty if a recovery has kept only the namespace's settings.
	Kind Kind
	// Objects and Bytes count each object once, pending ones included. The quotas apply to them.
	Objects, Bytes uint64
	// Pending counts the objects that are not committed, and Deleting the deleted ones whose drops are not done.
	Pending, Deleting uint64
	// Replicas is the number of copies that its objects are kept at. It is the cluster's, unless OwnReplicas is set.
	Replicas    int
	OwnReplicas bool
	// Class is empty for any node.
	Class string
	// Quota is in bytes. A quota of 0 is none.
	Quota, QuotaObjects uint64
	// Removing means that it takes no writes, and will be gone when its objects are.
	Removing bool
}

// NamespaceSettings has the settings to give a namespace. One that is nil keeps its value, or its default.
type NamespaceSettings struct {
	// Replicas is from 1 to 8, or 0 for the cluster's.
	Replicas *int
	// Class confines the copies to the nodes of that class. Empty means any node.
	Class *string
	// Quota is in bytes. A quota of 0 is none.
	Quota, QuotaObjects *uint64
	// Trim makes [Client.SetNamespace] also give up the copies that were imported beyond the replicas.
	Trim bool
}

func (s NamespaceSettings) message() (*placerv1.NamespaceSettings, error) {
	out := &placerv1.NamespaceSettings{Class: s.Class, Quota: s.Quota, QuotaObjects: s.QuotaObjects}
	if s.Replicas != nil {
		if *s.Replicas < 0 || *s.Replicas > placement.MaxReplicas {
			return nil, invalid("replicas must be from 1 to %d, not %d", placement.MaxReplicas, *s.Replicas)
		}
		out.Replicas = new(uint32(*s.Replicas))
	}
	if err := placement.CheckClass(out.GetClass()); err != nil {
		return nil, invalid("%v", err)
	}
	return out, nil
}

func checkNames(names ...string) error {
	for _, name := range names {
		if _, err := placement.ParseNamespace(name); err != nil {
			return invalid("namespace %.200q: %v", name, err)
		}
	}
	return nil
}

// CreateNamespace makes a namespace. It is safe to repeat, and is [ErrBlocked] if one
// of that name has another kind or other settings, or is being removed.
func (c *Client) CreateNamespace(ctx context.Context, name string, kind Kind, settings NamespaceSettings) (Namespace, error) {
	if kind != Managed && kind != External {
		return Namespace{}, invalid("a namespace is %s or %s, not %q", Managed, External, kind)
	}
	message, err := settings.message()
	if err := cmp.Or(checkNames(name), err); err != nil {
		return Namespace{}, err
	}
	response, err := c.namespaces.CreateNamespace(ctx, &placerv1.CreateNamespaceRequest{Name: name, External: kind == External, Settings: message})
	return namespaceOf(response.GetNamespace()), err
}

// SetNamespace changes a namespace's settings. Its objects are then moved, copied or dropped to
// match. Lowering the replicas drops copies, without asking.
func (c *Client) SetNamespace(ctx context.Context, name string, settings NamespaceSettings) (Namespace, error) {
	message, err := settings.message()
	if err := cmp.Or(checkNames(name), err); err != nil {
		return Namespace{}, err
	}
	response, err := c.namespaces.SetNamespace(ctx, &placerv1.SetNamespaceRequest{Name: name, Settings: message, Trim: settings.Trim})
	return namespaceOf(response.GetNamespace()), err
}

// Namespaces describes the named namespaces, or with no names all that the caller may
// read. They are in order of name, and those that do not exist are left out.
func (c *Client) Namespaces(ctx context.Context, names ...string) ([]Namespace, error) {
	if err := checkNames(names...); err != nil {
		return nil, err
	}
	response, err := c.namespaces.ListNamespaces(ctx, &placerv1.ListNamespacesRequest{Names: names})
	return each.Map(response.GetNamespaces(), namespaceOf), err
}

// RemoveNamespace closes a namespace to writes, and returns. The cluster then deletes all its
// objects. The name is free once their drops are done, and [Client.Namespaces] no longer lists it.
func (c *Client) RemoveNamespace(ctx context.Context, name string) error {
	if err := checkNames(name); err != nil {
		return err
	}
	// The epoch keeps a call that is given up, and arrives later, from removing the name's next use.
	for {
		epoch, err := c.Epoch(ctx, name)
		if err != nil {
			return err
		}
		response, err := c.namespaces.RemoveNamespace(ctx, &placerv1.RemoveNamespaceRequest{Name: name, Epoch: &epoch})
		if !response.GetStale() {
			return err
		}
	}
}

func namespaceOf(n *placerv1.Namespace) Namespace {
	return Namespace{
		Name: n.GetName(), Kind: lookUp(kinds[:], n.GetKind()),
		Objects: n.GetObjects(), Bytes: n.GetBytes(), Pending: n.GetPending(), Deleting: n.GetDeleting(),
		Replicas: int(n.GetReplicas()), OwnReplicas: n.GetOwnReplicas(), Class: n.GetClass(),
		Quota: n.GetQuota(), QuotaObjects: n.GetQuotaObjects(), Removing: n.GetRemoving(),
	}
}
