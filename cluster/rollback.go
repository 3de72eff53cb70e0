package cluster

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"slices"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/placer/placer/internal/format"
	"github.com/placer/placer/internal/wait"
)

const (
	counterFormat = 1
	// lookInterval is how often the disk's counter is read.
	lookInterval = time.Second
	// advancePerNode, times the number of nodes, is how often the counter advances. That bounds the
	// whole cluster's writes to etcd. A copy of a running node's disk is noticed once it is that old.
	advancePerNode = 200 * time.Millisecond
	lookTimeout    = time.Minute
	lastAdvance    = time.Second
)

// AttachedStore is what this package needs of a store that is attached to the node.
type AttachedStore interface {
	// Probe fails unless the store answers, and has the node's marker.
	Probe() error
	// Free returns the store's free bytes, if it has told them. It does not block.
	Free() (bytes uint64, known bool)
	// Counter returns the store's, as of the last look. It does not block.
	Counter() (counter uint64, known bool)
	// SetCounter makes it next, unless the marker has gone or the counter is less than least.
	SetCounter(ctx context.Context, least, next uint64) error
}

// RollbackWatch notices that a node's data dir, watched disk or attached store has gone
// back in time, as when it is restored from a backup. It keeps a counter on each of them
// and in etcd. One whose counter is behind etcd's is old, and the node's external copies
// are doubted from then on.
type RollbackWatch struct {
	registry *Registry
	store    AttachedStore
	log      *slog.Logger
	// recorded is the highest counter that the disks are known to have had.
	recorded uint64
	// overdue means that the last advance failed.
	overdue bool
}

// WatchRollbacks compares the counters once, for a node that has registered. The store may be nil.
func WatchRollbacks(ctx context.Context, r *Registry, store AttachedStore, log *slog.Logger) (*RollbackWatch, error) {
	w := &RollbackWatch{registry: r, store: store, log: log}
	response, err := r.etcd.Get(ctx, w.key())
	if err != nil {
		return nil, fmt.Errorf("reading %s: %w", w.key(), err)
	}
	for _, kv := range response.Kvs {
		var stored struct {
			Counter uint64 `json:"counter"`
		}
		if err := format.DecodeJSON(w.key(), kv.Value, counterFormat, &stored); err != nil {
			return nil, rejection{err}
		}
		w.recorded = stored.Counter
	}
	if err := w.compare(ctx); err != nil {
		return nil, err
	}
	w.overdue = w.advance(ctx, w.recorded) != nil // a full disk is no reason to stay out of the cluster
	return w, nil
}

func (w *RollbackWatch) key() string { return w.registry.Prefix() + "disks/" + w.registry.Identity() }

// Run keeps comparing until ctx ends. The counter advances only while the cluster is
// being written to, which shows in the partitions' positions, and once more at the end.
func (w *RollbackWatch) Run(ctx context.Context, g *Gossip) {
	positions, advanced := g.loads.positions(), time.Now()
	look := func(ctx context.Context, due bool) {
		// What fails is tried again at the next look, or the next start.
		if now := g.loads.positions(); w.compare(ctx) == nil && (w.overdue || due && !slices.Equal(now, positions)) {
			w.overdue = w.advance(ctx, w.recorded) != nil
			positions, advanced = now, time.Now()
		}
	}
	for range wait.Every(ctx, lookInterval) {
		ctx, cancel := context.WithTimeout(ctx, lookTimeout)
		look(ctx, time.Since(advanced) >= advancePerNode*time.Duration(len(w.registry.View().Members)))
		cancel()
	}
	last, cancel := context.WithTimeout(context.WithoutCancel(ctx), lastAdvance)
	defer cancel()
	look(last, true)
}

// compare marks the node in the map if its disk is behind.
func (w *RollbackWatch) compare(ctx context.Context) error {
	counter, mounted := w.registry.dir.counter()
	if w.store != nil {
		if stores, known := w.store.Counter(); known {
			counter = min(counter, stores)
		}
	}
	if !mounted || counter >= w.recorded {
		return nil
	}
	_, err := w.registry.Update(ctx, func(m *Map) error {
		for i := range m.Members {
			if member := &m.Members[i]; member.Identity == w.registry.Identity() {
				member.RolledBackAt = m.Tick()
				member.Starts++
			}
		}
		return nil
	})
	if err != nil {
		return err
	}
	w.log.Warn("this node's disk or store has gone back in time, so its copies are in doubt until they have been checked")
	if err := w.advance(ctx, 0); err != nil {
		w.recorded = 0 // or every look would say it again
	}
	return nil
}

// advance raises the counter on the disks and then in etcd, so that a crash never
// leaves a good disk behind. After an error, etcd may or may not have it.
// It fails if the store's counter is below least, so that the next look finds that.
func (w *RollbackWatch) advance(ctx context.Context, least uint64) error {
	r := w.registry
	if !r.dir.markerPresent() {
		return errors.New("the watched disk is not mounted")
	}
	own := r.dir.who()
	own.Counter = max(own.Counter, w.recorded) + 1
	if w.store != nil {
		if err := w.store.SetCounter(ctx, least, own.Counter); err != nil {
			return err
		}
	}
	if err := r.dir.setIdentity(own); err != nil {
		return err
	}
	w.recorded = own.Counter
	put := clientv3.OpPut(w.key(), fmt.Sprintf(`{"format":%d,"counter":%d}`, counterFormat, own.Counter))
	for {
		view, err := r.Refresh(ctx)
		if err != nil {
			return err
		}
		if response, err := r.etcd.Txn(ctx).If(r.Guard(view)).Then(put).Commit(); err != nil || response.Succeeded {
			return err
		}
	}
}

// counter returns the lower of the data dir's and the watched disk's, if that is mounted.
func (d *DataDir) counter() (counter uint64, mounted bool) {
	own := d.who()
	if d.watchPath == "" {
		return own.Counter, true
	}
	var marker identity
	err := readJSON(filepath.Join(d.watchPath, markerFile), identityFormat, &marker)
	return min(own.Counter, marker.Counter), err == nil && marker.Node == own.Node
}

// Counter returns the counter that a newly attached store begins with.
func (r *Registry) Counter() uint64 { return r.dir.who().Counter }
