package directory

import (
	"context"
	"fmt"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/placer/placer/internal/format"
	"github.com/placer/placer/internal/rpc/errkind"
	"github.com/placer/placer/placement"
)

// ErrWrongKind means that a managed namespace was used as an external one, or the reverse.
var ErrWrongKind = errkind.Invalid.New("a namespace is managed or external for good, from its first use")

// ErrTooManyNamespaces refuses the first write to one namespace too many.
var ErrTooManyNamespaces = errkind.Exhausted.New(fmt.Sprintf("a cluster has at most %d namespaces", maxNamespaces))

const (
	namespaceFormat = 1
	// Nodes that race may pass maxNamespaces by a few.
	maxNamespaces = 1 << 16
)

// kind says who keeps a namespace's bytes. It is empty before the first write.
type kind string

const (
	external kind = "external"
	managed  kind = "managed"
)

// namespaceInEra is the key under which a home caches a namespace's kind. A recovered etcd may lack the namespace.
type namespaceInEra struct {
	namespace placement.Namespace
	era       uint64
}

func (h *Home) namespaceKey(namespace placement.Namespace) string {
	return h.Registry.Prefix() + "namespaces/" + string(namespace)
}

// anyManagedKey is written with the first managed namespace.
func (h *Home) anyManagedKey() string { return h.Registry.Prefix() + "any-managed" }

// checkKind refuses a request that is meant for the other kind of namespace.
func (h *Home) checkKind(ctx context.Context, request *Request) error {
	verb, wanted := request.Verb, external
	if verb == Locate || verb == Delete && !request.NoDrop {
		return nil
	}
	if request.Managed {
		wanted = managed
	}
	var actual kind
	var err error
	if verb.MayCreate() && !request.DryRun {
		actual, err = h.registerNamespace(ctx, request.Namespace, wanted)
	} else {
		actual, err = h.kindOf(ctx, request.Namespace)
	}
	switch {
	case err != nil || actual == "" || actual == wanted:
		return err
	case actual == managed:
		return fmt.Errorf("placer keeps the bytes of namespace %q, so objects are put into it and deleted with their bytes: %w", request.Namespace, ErrWrongKind)
	default:
		return fmt.Errorf("your own store keeps the bytes of namespace %q, so placer cannot: %w", request.Namespace, ErrWrongKind)
	}
}

// Managed reports whether placer keeps a namespace's bytes.
func (h *Home) Managed(ctx context.Context, namespace placement.Namespace) (bool, error) {
	k, err := h.kindOf(ctx, namespace)
	return k == managed, err
}

// External reports whether a namespace is known to be one whose bytes a user's store keeps.
func (h *Home) External(ctx context.Context, namespace placement.Namespace) (bool, error) {
	k, err := h.kindOf(ctx, namespace)
	return k == external, err
}

// Namespaces returns the first of the namespaces that have had a write, in order.
func (h *Home) Namespaces(ctx context.Context, limit int) (namespaces []placement.Namespace, err error) {
	prefix := h.namespaceKey("")
	response, err := h.Etcd.Get(ctx, prefix, clientv3.WithPrefix(), clientv3.WithKeysOnly(), clientv3.WithLimit(int64(limit)))
	if err != nil {
		return nil, h.etcdError(err)
	}
	for _, kv := range response.Kvs {
		namespaces = append(namespaces, placement.Namespace(kv.Key[len(prefix):]))
	}
	return namespaces, nil
}

// AnyManaged reports whether the cluster has ever had a managed namespace.
func (h *Home) AnyManaged(ctx context.Context) (bool, error) {
	response, err := h.Etcd.Get(ctx, h.anyManagedKey())
	if err != nil {
		return false, h.etcdError(err)
	}
	return len(response.Kvs) > 0, nil
}

// rewatchInterval bounds the harm of a watch that has silently missed its event.
const rewatchInterval = time.Minute

// AwaitManaged waits until the cluster has had a managed namespace, and reports
// whether it has. It may give up early, and is then to be called again.
func (h *Home) AwaitManaged(ctx context.Context) bool {
	ctx, cancel := context.WithTimeout(ctx, rewatchInterval)
	defer cancel()
	// A watch cannot follow an etcd that is restored to earlier revisions, but then the map changes.
	changed, events := h.Registry.Changed(), h.Etcd.Watch(clientv3.WithRequireLeader(ctx), h.anyManagedKey())
	if used, err := h.AnyManaged(ctx); used || err != nil {
		return used
	}
	select {
	case response := <-events:
		return len(response.Events) > 0
	case <-changed:
		return false
	}
}

func (h *Home) kindOf(ctx context.Context, namespace placement.Namespace) (kind, error) {
	if k, known := h.kinds.Load(namespaceInEra{namespace, h.Registry.View().Era}); known {
		return k.(kind), nil
	}
	if err := h.Registry.Refusal(); err != nil {
		return "", err
	}
	response, err := h.Etcd.Get(ctx, h.namespaceKey(namespace))
	if err != nil {
		return "", h.etcdError(err)
	}
	if len(response.Kvs) == 0 {
		return "", nil
	}
	// The kind is remembered for good, so it must not come from the wrong etcd.
	if _, err := h.Registry.Refresh(ctx); err != nil {
		return "", err
	}
	return h.learnKind(namespace, response.Kvs[0].Value)
}

// registerNamespace records a namespace's kind before its first write, and
// returns the kind that it has. That never changes, so a node checks only once.
func (h *Home) registerNamespace(ctx context.Context, namespace placement.Namespace, wanted kind) (kind, error) {
	// Read first: an etcd past its quota refuses a txn with a put in either branch.
	if k, err := h.kindOf(ctx, namespace); err != nil || k != "" {
		return k, err
	}
	all, err := h.Etcd.Get(ctx, h.namespaceKey(""), clientv3.WithPrefix(), clientv3.WithCountOnly())
	if err != nil {
		return "", h.etcdError(err)
	}
	if all.Count >= maxNamespaces {
		return "", fmt.Errorf("there is no room for namespace %q, since %w; use key prefixes in one that exists", namespace, ErrTooManyNamespaces)
	}
	key := h.namespaceKey(namespace)
	puts := []clientv3.Op{clientv3.OpPut(key, fmt.Sprintf(`{"format":%d,"kind":%q}`, namespaceFormat, wanted))}
	if wanted == managed {
		puts = append(puts, clientv3.OpPut(h.anyManagedKey(), `{"format":1}`))
	}
	for view := h.Registry.View(); ; {
		response, err := h.Etcd.Txn(ctx).
			If(h.Registry.Guard(view), clientv3.Compare(clientv3.CreateRevision(key), "=", 0)).
			Then(append(puts, clientv3.OpGet(key))...).
			Else(clientv3.OpGet(key)).Commit()
		if err != nil {
			return "", h.etcdError(err)
		}
		if view, err = h.Registry.Refresh(ctx); err != nil {
			return "", err
		}
		// Without the key, the map had changed.
		if kvs := response.Responses[len(response.Responses)-1].GetResponseRange().Kvs; len(kvs) > 0 {
			return h.learnKind(namespace, kvs[0].Value)
		}
	}
}

func (h *Home) learnKind(namespace placement.Namespace, stored []byte) (kind, error) {
	var entry struct {
		Kind kind `json:"kind"`
	}
	if err := format.DecodeJSON(h.namespaceKey(namespace), stored, namespaceFormat, &entry); err != nil {
		return "", err
	}
	if entry.Kind != external && entry.Kind != managed {
		return "", fmt.Errorf("namespace %q is of kind %q: %w", namespace, entry.Kind, format.ErrNewer)
	}
	h.kinds.Store(namespaceInEra{namespace, h.Registry.View().Era}, entry.Kind)
	return entry.Kind, nil
}
