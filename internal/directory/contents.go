package directory

import (
	"fmt"
	"iter"
	"maps"
	"slices"

	"github.com/placer/placer/cluster"
	"github.com/placer/placer/internal/directory/etcdlog"
	"github.com/placer/placer/internal/directory/record"
	"github.com/placer/placer/placement"
)

const (
	// leastWaste spares small logs a checkpoint after every few writes.
	leastWaste = 32 << 10
	// partBytes is small because etcd keeps its last few thousand txns in memory.
	partBytes = 256 << 10
)

// contents is a partition's records in memory, as of head. Only what etcd has
// accepted is applied to it.
type contents struct {
	partition placement.Partition
	// hasher is any of the cluster's topologies: a key's hash follows from the seed alone.
	hasher *placement.Topology
	head   etcdlog.Mark
	// loan is nil unless the log reaches head through a journal.
	loan *loan
	// One table for each namespace, so that listing one costs its own size.
	tables map[placement.Namespace]*record.Table
	// usage has the same keys as tables.
	usage map[placement.Namespace]*record.Usage
	tally record.Tally
	// liveBytes is the records' size, and logBytes what their log takes in etcd.
	liveBytes, logBytes uint64
	// loads counts resets, after which logBytes is measured afresh.
	loads int
}

func newContents(p placement.Partition, hasher *placement.Topology) *contents {
	return &contents{
		partition: p, hasher: hasher,
		tables: map[placement.Namespace]*record.Table{}, usage: map[placement.Namespace]*record.Usage{},
	}
}

// Reset implements etcdlog.Sink.
func (c *contents) Reset() {
	loads := c.loads + 1
	*c = *newContents(c.partition, c.hasher)
	c.loads = loads
}

// Apply implements etcdlog.Sink. Replaying a log and committing a write both come here.
func (c *contents) Apply(body []byte) error {
	var r record.Record
	var table *record.Table // of the section being read
	var usage *record.Usage
	var section placement.Namespace
	var keyspace placement.Keyspace
	c.logBytes += etcdlog.Cost(body)
	return etcdlog.EachRecord(body, func(namespace placement.Namespace, e record.Encoded) error {
		if err := e.Decode(&r); err != nil {
			return err
		}
		if table == nil || namespace != section {
			table, usage, section, keyspace = c.tables[namespace], c.usage[namespace], namespace, c.hasher.In(namespace)
		}
		p, hash := c.hasher.Partition(keyspace.Fingerprint(r.Key))
		if p != c.partition {
			return fmt.Errorf("the key %q belongs to partition %d", r.Key, p)
		}
		if table == nil {
			table, usage = new(record.Table), new(record.Usage)
			c.tables[namespace], c.usage[namespace] = table, usage
		}
		var old record.Encoded
		if r.State == record.Absent {
			old = table.Delete(hash, r.Key.Binary())
		} else {
			old = table.Put(hash, e)
			c.tally.Include(&r)
			usage.Include(&r)
			c.liveBytes += uint64(len(e))
		}
		if old != nil {
			old.MustDecode(&r)
			c.tally.Exclude(&r)
			usage.Exclude(&r)
			c.liveBytes -= uint64(len(old))
		}
		if table.Len() == 0 {
			delete(c.tables, namespace)
			delete(c.usage, namespace)
			table = nil
		}
		return nil
	})
}

// wasteful reports whether over a third of the log is dead weight or overhead.
// When etcd is tight, a sixteenth on top of the records is too much.
func (c *contents) wasteful(tight bool) bool {
	needed := c.liveBytes
	for namespace := range c.tables {
		needed += uint64(len(namespace)) + 4 // its section's header
	}
	allowed := needed / 2
	if tight {
		allowed = needed / 16
	}
	return c.logBytes > needed+max(allowed, leastWaste)
}

// nodeBytes returns each node's load, which includes what is on its way there.
func (c *contents) nodeBytes() []uint64 {
	bytes := make([]uint64, len(c.tally.Nodes))
	for id, n := range c.tally.Nodes {
		bytes[id] = n.Held().Bytes + n.Incoming.Bytes
	}
	return bytes
}

// Snapshot is a partition at one moment. Later writes do not change it.
type Snapshot struct {
	// View was the current map at that moment.
	View  *cluster.View
	Tally record.Tally
	// Tables is in order of namespace.
	Tables []NamespaceTable

	head     etcdlog.Mark
	source   *contents
	loads    int
	logBytes uint64
}

// NamespaceTable is one namespace's part of a Snapshot.
type NamespaceTable struct {
	Namespace placement.Namespace
	record.Frozen
}

// snapshot takes one namespace, or all if it is empty.
func (c *contents) snapshot(view *cluster.View, only placement.Namespace) *Snapshot {
	s := &Snapshot{View: view, Tally: c.tally.Clone(), head: c.head, source: c, loads: c.loads, logBytes: c.logBytes}
	namespaces := []placement.Namespace{only}
	if only == "" {
		namespaces = slices.Sorted(maps.Keys(c.tables))
	}
	for _, namespace := range namespaces {
		if table := c.tables[namespace]; table != nil {
			s.Tables = append(s.Tables, NamespaceTable{namespace, table.Freeze()})
		}
	}
	return s
}

// Records yields every record that keep accepts, as it is stored. The record is
// valid only until the next.
func (s *Snapshot) Records(keep func(state record.State, busy bool) bool) iter.Seq2[placement.Namespace, *record.Record] {
	return func(yield func(placement.Namespace, *record.Record) bool) {
		var r record.Record
		for _, table := range s.Tables {
			for e := range table.All() {
				if !keep(e.Peek()) {
					continue
				}
				e.MustDecode(&r)
				if !yield(table.Namespace, &r) {
					return
				}
			}
		}
	}
}

// Every keeps every record.
func Every(record.State, bool) bool { return true }

// bodies yields the parts of a checkpoint.
func (s *Snapshot) bodies() iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		var body, run []byte
		for _, table := range s.Tables {
			for i := range table.Len() {
				run = append(run, table.At(i)...)
				full := len(body)+len(run) >= partBytes
				if full || i == table.Len()-1 {
					body, run = etcdlog.AppendSection(body, table.Namespace, run), run[:0]
				}
				if full {
					if !yield(body) {
						return
					}
					body = body[:0]
				}
			}
		}
		if len(body) > 0 {
			yield(body)
		}
	}
}
