package directory

import (
	"context"
	"fmt"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/placer/placer/internal/format"
	"github.com/placer/placer/placement"
)

const (
	namespaceFormat   = 1
	externalNamespace = `{"format":1,"kind":"external"}`
)

// registerNamespace records, before a namespace's first write, that the user's
// own store keeps its bytes. That never changes, so a node checks only once.
func (h *Home) registerNamespace(ctx context.Context, namespace placement.Namespace) error {
	if _, known := h.namespaces.Load(namespace); known {
		return nil
	}
	if err := h.Registry.Refusal(); err != nil {
		return err
	}
	key := h.Registry.Prefix() + "namespaces/" + string(namespace)
	for view := h.Registry.View(); ; {
		response, err := h.Etcd.Txn(ctx).
			If(h.Registry.Guard(view), clientv3.Compare(clientv3.CreateRevision(key), "=", 0)).
			Then(clientv3.OpPut(key, externalNamespace), clientv3.OpGet(key)).
			Else(clientv3.OpGet(key)).Commit()
		if err != nil {
			return h.etcdError(err)
		}
		if view, err = h.Registry.Refresh(ctx); err != nil {
			return err
		}
		kvs := response.Responses[len(response.Responses)-1].GetResponseRange().Kvs
		if len(kvs) == 0 {
			continue // the map had changed
		}
		var entry struct {
			Kind string `json:"kind"`
		}
		if err := format.DecodeJSON(key, kvs[0].Value, namespaceFormat, &entry); err != nil {
			return err
		}
		if entry.Kind != "external" {
			return fmt.Errorf("namespace %q is of kind %q: %w", namespace, entry.Kind, format.ErrNewer)
		}
		h.namespaces.Store(namespace, true)
		return nil
	}
}
