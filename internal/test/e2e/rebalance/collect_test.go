//go:build unix && long

package rebalance

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/test/await"
	"github.com/placer/placer/internal/test/teststore"
)

// backups are the manifests of a deduplicating store.
type backups struct {
	mu        sync.Mutex
	manifests map[int][]client.Object
}

func (b *backups) set(writer int, chunks []client.Object) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.manifests[writer] = chunks
}

func (b *backups) get(writer int) []client.Object {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.manifests[writer]
}

func (b *backups) unused(chunks []client.Object) []string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return teststore.Keys(slices.DeleteFunc(slices.Clone(chunks), func(o client.Object) bool {
		for _, manifest := range b.manifests {
			if slices.Contains(manifest, o) {
				return true
			}
		}
		return false
	}))
}

func TestACollectorSparesWhatAWriterHits(t *testing.T) {
	t.Logf("-rebalance.seed=%d", *seed)
	const writers = 3
	r := newRig(t, 1, plain(4)...)
	ctx, chunks, b := t.Context(), teststore.Objects("chunk", 200), &backups{manifests: map[int][]client.Object{}}
	r.moveInProcess()
	var finished, overtaken, deleted, spared atomic.Int64

	backUp := func(writer int, manifest []client.Object) error {
		began, err := r.client.Epoch(ctx, namespace)
		if err != nil {
			return err
		}
		if _, err := r.store.Ensure(ctx, r.client, namespace, manifest); err != nil {
			return err
		}
		b.set(writer, manifest)
		if now, err := r.client.Epoch(ctx, namespace); err != nil || now == began {
			return err
		}
		overtaken.Add(1)
		_, err = r.store.Ensure(ctx, r.client, namespace, manifest)
		return err
	}
	verify := func(writer int) {
		records, err := r.store.Read(ctx, r.client, namespace, teststore.Keys(b.get(writer)))
		if i := slices.IndexFunc(records, func(r client.Record) bool { return r.State != client.StateStored }); i >= 0 || err != nil {
			t.Errorf("a finished backup lacks its chunk %d: %v", i, err)
		}
	}
	// The collector deletes a turn after it has read the manifests, so that writers get in between.
	var epoch uint64
	var doomed []string
	collect := func() (err error) {
		if epoch == 0 {
			epoch, err = r.client.BeginCollection(ctx, namespace)
			doomed = b.unused(chunks)
			return err
		}
		outcomes, err := r.client.Delete(ctx, namespace, doomed, client.DeleteOptions{UnusedSince: epoch})
		for _, o := range outcomes {
			switch o.Status {
			case client.Deleted:
				deleted.Add(1)
			case client.Used:
				spared.Add(1)
			}
		}
		epoch = 0
		return err
	}
	stop := repeat(t, writers+1, func(worker int, random *rand.Rand) {
		if worker == writers {
			if err := collect(); err != nil && ctx.Err() == nil {
				t.Error(err)
			}
			return
		}
		verify(worker)
		b.set(worker, nil)
		if err := backUp(worker, sample(random, chunks, 20)); err != nil {
			b.set(worker, nil) // a backup that fails is not finished
			return
		}
		finished.Add(1)
		verify(worker)
	})
	summary := func() string {
		return fmt.Sprintf("%d backups, %d of them overtaken by a collection; %d chunks deleted, %d spared", finished.Load(), overtaken.Load(), deleted.Load(), spared.Load())
	}
	await.Until(t, func() error {
		return unless(finished.Load() >= 100 && overtaken.Load() >= 20 && deleted.Load() >= 500 && spared.Load() >= 200, "too little traffic: %s", summary())
	})
	stop()
	t.Log(summary())
	r.settle()
	for writer := range writers {
		verify(writer)
	}
}
