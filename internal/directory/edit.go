package directory

import (
	"context"
	"errors"
	"sync/atomic"

	"github.com/placer/placer/internal/record"
	"github.com/placer/placer/placement"
)

// A call is cut to this size, so that a round never outgrows an etcd txn.
const (
	callKeys     = 512
	callKeyBytes = 128 << 10
)

// Edit is a change to some keys of one namespace.
type Edit struct {
	Namespace placement.Namespace
	Keys      int
	Key       func(i int) placement.Key
	// Change is given key i's record, Absent if there is none, and reports
	// whether to write it. It is called again for the same key after a conflict,
	// and the last call counts. Different keys may be changed concurrently, and
	// mentions of one key are changed in order. It must not keep r's slices.
	Change func(d *Draft, i int, r *record.Record) (write bool)
	// Once forbids calling Change again when its first effect may have stood.
	Once bool
}

// Edit applies e, linearizably for each key, and returns a map version that has
// every node that the records name. After an error, any of the changes may have
// been made or may still be, and Change may still be running.
func (h *Home) Edit(ctx context.Context, e Edit) (mapVersion uint64, err error) {
	if _, err := placement.ParseNamespace(string(e.Namespace)); err != nil {
		return 0, err
	}
	topology := h.Registry.View().Topology
	keyspace := topology.In(e.Namespace)
	partitions, unsorted := make([]uint16, e.Keys), make([]placement.Fingerprint, e.Keys)
	for i := range e.Keys {
		key := e.Key(i)
		if key == (placement.Key{}) {
			return 0, errors.New("the key is empty")
		}
		unsorted[i] = keyspace.Fingerprint(key)
		p, _ := topology.Partition(unsorted[i])
		partitions[i] = uint16(p)
	}
	var calls []*call
	fingerprints, hashes := make([]placement.Fingerprint, 0, e.Keys), make([]uint32, 0, e.Keys)
	for p, keys := range byPartition(partitions, len(h.partitions)) {
		for len(keys) > 0 {
			first, n := len(hashes), 0
			for bytes := 0; n < min(len(keys), callKeys) && bytes < callKeyBytes; n++ {
				bytes += len(e.Key(int(keys[n])).Binary())
				_, hash := topology.Partition(unsorted[keys[n]])
				fingerprints, hashes = append(fingerprints, unsorted[keys[n]]), append(hashes, hash)
			}
			calls = append(calls, &call{partition: placement.Partition(p), once: e.Once, plan: e.planFor(keys[:n], fingerprints[first:], hashes[first:])})
			keys = keys[n:]
		}
	}
	if err := h.do(ctx, calls...); err != nil {
		return 0, err
	}
	return h.Registry.View().Version, nil
}

// byPartition takes each key's partition, and returns each partition's keys, in order.
func byPartition(partitionOf []uint16, partitions int) [][]int32 {
	counts, keys, block := make([]int32, partitions), make([][]int32, partitions), make([]int32, len(partitionOf))
	for _, p := range partitionOf {
		counts[p]++
	}
	for p, n := range counts {
		keys[p], block = block[:0:n], block[n:]
	}
	for i, p := range partitionOf {
		keys[p] = append(keys[p], int32(i))
	}
	return keys
}

func (e *Edit) planFor(keys []int32, fingerprints []placement.Fingerprint, hashes []uint32) func(*Draft) {
	return func(d *Draft) {
		var r record.Record
		s := d.shelf(e.Namespace, hashes)
		for n, i := range keys {
			s.get(hashes[n], e.Key(int(i)), &r)
			resolve(&r, d.View)
			d.fingerprints = fingerprints[n:]
			if e.Change(d, int(i), &r) {
				d.put(&s, hashes[n], &r)
			}
		}
	}
}

// Snapshot returns a partition as it was at some moment during the call: one
// namespace of it, or all if namespace is empty.
func (h *Home) Snapshot(ctx context.Context, p placement.Partition, namespace placement.Namespace) (*Snapshot, error) {
	var taken atomic.Pointer[Snapshot]
	err := h.do(ctx, &call{partition: p, plan: func(d *Draft) { taken.Store(d.partition.contents.snapshot(d.View, namespace)) }})
	return taken.Load(), err
}

// Summary is a partition's sum at one position.
type Summary struct {
	Position  record.Position
	Tally     record.Tally
	wasteful  bool
	liveBytes uint64
}

// Summaries returns the partitions' exact sums, in the order asked.
func (h *Home) Summaries(ctx context.Context, partitions []placement.Partition) ([]Summary, error) {
	summaries := make([]Summary, len(partitions))
	calls := make([]*call, len(partitions))
	tight := h.SpaceWarning() != nil
	for i, p := range partitions {
		calls[i] = &call{partition: p, plan: func(d *Draft) {
			c := d.partition.contents
			summaries[i] = Summary{c.head.Position, c.tally.Clone(), c.wasteful(tight), c.liveBytes}
		}}
	}
	if err := h.do(ctx, calls...); err != nil {
		return nil, err
	}
	return summaries, nil
}
