//go:build linux

package faults

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/placer/placer/client"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

// These are the chores that placer leaves to an operator. Each runs while the cluster is at
// rest, and returns an error if it changed something, since the cluster must then come to rest again.

// releaseKeys is "rebalance release". By now the store has no late task left.
func (r *run) releaseKeys(ctx context.Context) error {
	if !r.plan.unordered && !r.plan.attached() {
		return nil
	}
	released, err := r.rebalancer.ReleaseKeys(ctx, &placerv1.ReleaseKeysRequest{})
	if n := int(released.GetKeys()); n > 0 { //nolint:gosec // a run has a few hundred keys
		r.counts.add("operator: keys released", n)
		return fmt.Errorf("%d keys were released", n)
	}
	return err
}

// releaseAtRest is for a removal, which waits for the tasks that a mover never answered.
func (r *run) releaseAtRest(ctx context.Context) error {
	if !r.quiet.Load() {
		return nil
	}
	if progress, err := r.rebalancer.GetProgress(ctx, &placerv1.GetProgressRequest{}); !progress.GetSettled() {
		return err
	}
	return r.releaseKeys(ctx)
}

// auditStores is "fsck --node --repair", but only for the copies that placer was misled about.
// It also deletes the imported chunks that had no bytes at all.
func (r *run) auditStores(ctx context.Context, records []client.Record) (err error) {
	for _, record := range records {
		if record.Namespace != chunks {
			continue
		}
		keys := []string{record.Key}
		if record.State == client.StateLost && r.plan.has(staleImports) {
			// The history then has the loss, and its model decides whether that life may be lost.
			if _, failure := r.operator.locate(ctx, chunks, keys); failure != nil {
				return failure
			}
			r.counts.add("operator: imported chunks deleted as lost", 1)
			err = errors.Join(fmt.Errorf("%s was lost", record.Key), r.operator.delete(ctx, chunks, keys, 0))
		}
		for _, node := range record.Nodes {
			name := copyName{record.Key, node}
			if held := r.store.read(name); record.State == client.StateStored && held.misreported && held.size != record.Size {
				r.store.change(name, func(c *storedCopy) { c.stray = c.size != 0 })
				r.counts.add("operator: false copies written off", 1)
				_, failure := r.operator.client.ReportLost(ctx, chunks, node, keys)
				err = errors.Join(fmt.Errorf("%s lacked %s", node, record.Key), failure)
			}
		}
	}
	return err
}

// trimImports is for an import whose caller gave up, and that arrived after the fault's own trim.
func (r *run) trimImports(ctx context.Context, records []client.Record) error {
	surplus := func(record client.Record) bool {
		return record.Namespace == chunks && len(record.Nodes) > r.plan.replicas
	}
	if !r.plan.has(staleImports) || !slices.ContainsFunc(records, surplus) {
		return nil
	}
	return errors.Join(errors.New("imported copies were trimmed"), r.trim(ctx))
}
