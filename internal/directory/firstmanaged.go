package directory

import (
	"context"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
)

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
