package directory

import (
	"context"
	"errors"
	"slices"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/placer/placer/cluster"
	"github.com/placer/placer/internal/directory/record"
	"github.com/placer/placer/internal/each"
	"github.com/placer/placer/internal/wait"
	"github.com/placer/placer/placement"
)

// runRemovals carries out the removals that the map lists. Each home deletes the objects of its
// own partitions, and the home of partition 0 frees the names. All progress is in etcd, so any node can go on after a crash.
func (h *Home) runRemovals(ctx context.Context) {
	for range wait.Every(ctx, upkeepInterval) {
		view := h.Registry.View()
		for namespace, entry := range view.Namespaces {
			if entry.Removal == "" {
				continue
			}
			if err := h.advanceRemoval(ctx, namespace, entry.Removal, h.ownPartitions(view)); err != nil && ctx.Err() == nil {
				h.Log.Warn("removing a namespace failed, and will be tried again", "namespace", namespace, "error", err)
			}
		}
	}
}

func (h *Home) advanceRemoval(ctx context.Context, namespace placement.Namespace, removal cluster.Removal, own []placement.Partition) error {
	ctx, cancel := context.WithTimeout(ctx, upkeepTimeout)
	defer cancel()
	if removal == cluster.RemoveAll {
		report, err := h.Usage(ctx, own, UsageQuery{Namespaces: []placement.Namespace{namespace}})
		if report.Usage[namespace].Live().Objects > 0 {
			for _, p := range own {
				err = errors.Join(err, h.deleteAll(ctx, p, namespace))
			}
		}
		if err != nil {
			return err
		}
	}
	if !slices.Contains(own, 0) {
		return nil
	}
	return h.FinishRemoval(ctx, namespace)
}

// deleteAll deletes a partition's objects in a namespace, as long as that is being removed.
func (h *Home) deleteAll(ctx context.Context, p placement.Partition, namespace placement.Namespace) error {
	snapshot, err := h.Snapshot(ctx, p, namespace)
	if err != nil {
		return err
	}
	var keys []placement.Key
	for _, r := range snapshot.Records(func(state record.State, _ bool) bool { return state != record.Deleted }) {
		keys = append(keys, r.Key)
	}
	for some := range slices.Chunk(keys, sweepKeys) {
		request := &Request{Items: each.Map(some, func(key placement.Key) Item { return Item{Key: key} })}
		for h.ThrottleDelete(request) != nil {
			if !wait.Sleep(ctx, deleteBurst) {
				return ctx.Err()
			}
		}
		err := h.editKeys(ctx, namespace, some, func(d *Draft, r *record.Record) bool {
			if !r.Live() || d.View.Namespaces[namespace].Removal != cluster.RemoveAll {
				return false
			}
			d.endLife(r)
			return true
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// FinishRemoval frees the name of a namespace that is being removed, if no record of it is left.
// It is safe to repeat, on any node.
func (h *Home) FinishRemoval(ctx context.Context, namespace placement.Namespace) error {
	// The count is taken under the very map that is replaced, so no write can come in between.
	_, err := h.Registry.Update(ctx, func(m *cluster.Map) error {
		if m.Namespaces[namespace].Removal == "" {
			return nil
		}
		usage, err := h.usageOf(ctx, namespace)
		// Until a recovery ends, the disks may have objects that the directory lacks.
		if err == nil && (usage != record.Usage{} || m.Recovering) {
			return errNotEmpty
		}
		m.FreeNamespace(namespace)
		return err
	}, clientv3.OpDelete(h.namespaceKey(namespace)))
	if !errors.Is(err, errNotEmpty) {
		return err
	}
	_, err = h.Registry.Update(ctx, func(m *cluster.Map) error {
		if entry := m.Namespaces[namespace]; entry.Removal == cluster.RemoveIfEmpty {
			entry.Removal = ""
			m.SetNamespace(namespace, entry)
		}
		return nil
	})
	return err
}

var errNotEmpty = errors.New("the namespace still has records")

// FreeIfUnused frees the name of a namespace that is tentatively of that kind, if it has no
// records and no settings. So a first write that failed does not fix the kind. It is safe to repeat.
func (h *Home) FreeIfUnused(ctx context.Context, namespace placement.Namespace, kind Kind) error {
	view, err := h.Registry.Update(ctx, func(m *cluster.Map) error {
		entry, _, err := h.readKind(ctx, namespace)
		if err != nil || entry.Kind != kind || !entry.Tentative || m.Recovering || m.Namespaces[namespace] != (cluster.Namespace{}) {
			return err
		}
		// This count only spares the writers of a namespace in use a pause. FinishRemoval decides.
		usage, err := h.usageOf(ctx, namespace)
		if usage == (record.Usage{}) {
			m.SetNamespace(namespace, cluster.Namespace{Removal: cluster.RemoveIfEmpty})
		}
		return err
	})
	if err != nil || view.Namespaces[namespace].Removal != cluster.RemoveIfEmpty {
		return err
	}
	return h.FinishRemoval(ctx, namespace)
}
