package directory

import (
	"time"

	"github.com/placer/placer/cluster"
	"github.com/placer/placer/internal/directory/etcdlog"
	"github.com/placer/placer/internal/directory/record"
	"github.com/placer/placer/placement"
)

// Draft is a partition with the changes that one txn is about to make. What is
// decided in a draft counts only if the partition and the map are still the
// same when the txn runs.
type Draft struct {
	View *cluster.View
	Now  time.Time

	home      *Home
	partition *partition
	calls     []*call
	// last is the position of the latest call that wrote. Each has its own, so a
	// key that is deleted and written again in one txn gets a new generation.
	last   record.Position
	wrote  bool // the running call did
	staged map[placement.Namespace]*record.Table
	bytes  int
	// fingerprints has that of the key that is being changed, and then those of the call's other keys.
	fingerprints []placement.Fingerprint
	// These are reused from key to key.
	scratch   []byte
	readBack  record.Record
	operation operation
	touched   byte

	// placed is what the chooser has counted for this draft.
	placed   bytesByNode
	choosing bool // the running call holds the chooser's lock

	// used has the tables that the calls have read, so that they can be prefetched again.
	used []namespaceTables

	// needsFlush is set if a call needs the partition's log to have nothing in a journal.
	needsFlush bool
	// journal is where the partition's log goes on, if this txn relies on one.
	journal *journal

	// These are set when the draft is packed, if it changes anything.
	body []byte
	next etcdlog.Mark
}

func (h *Home) newDraft(p *partition, view *cluster.View, now time.Time) *Draft {
	return &Draft{View: view, Now: now, home: h, partition: p, last: standing(p.contents.head.Position, view)}
}

// Position is where the running call's changes will stand in the log.
func (d *Draft) Position() record.Position { return d.last + 1 }

// Alive reports what gossip thinks of a node.
func (d *Draft) Alive(id placement.NodeID) bool {
	member := d.View.Member(id)
	return member != nil && d.home.Neighbours.Load(member).Alive
}

// Sick reports whether gossip says that a node should be spared.
func (d *Draft) Sick(id placement.NodeID) bool {
	member := d.View.Member(id)
	return member != nil && d.home.Neighbours.Load(member).Sick
}

func (d *Draft) run(c *call) {
	c.plan(d)
	d.calls = append(d.calls, c)
	if d.wrote {
		d.last, d.wrote = d.last+1, false
	}
	if d.choosing {
		d.choosing = false
		d.home.chooser.mu.Unlock()
	}
}

// namespaceTables has one namespace's records: those that the draft has staged, and those that were committed before.
type namespaceTables struct {
	namespace    placement.Namespace
	staged, kept *record.Table // either may be nil
	// hashes are those of the keys that the running call is about.
	hashes []uint32
}

func (d *Draft) namespaceTables(namespace placement.Namespace, hashes []uint32) namespaceTables {
	s := namespaceTables{namespace, d.staged[namespace], d.partition.contents.tables[namespace], hashes}
	s.kept.Prefetch(hashes)
	d.used = append(d.used, s)
	return s
}

// get fills r with a key's record, or an Absent one.
func (s *namespaceTables) get(hash uint32, key placement.Key, r *record.Record) {
	e := s.staged.Get(hash, key.Binary())
	if e == nil {
		e = s.kept.Get(hash, key.Binary())
	}
	if e == nil {
		r.Reset(key, record.Absent)
		return
	}
	e.MustDecode(r)
}

func (d *Draft) put(s *namespaceTables, hash uint32, r *record.Record) {
	if s.staged == nil {
		if d.staged == nil {
			d.staged = map[placement.Namespace]*record.Table{}
		}
		s.staged = record.NewTable(len(s.hashes))
		d.staged[s.namespace] = s.staged
		d.bytes += len(s.namespace)
	}
	d.scratch = record.Append(d.scratch[:0], r)
	// A record that does not read back would make the partition unreadable for
	// good, so a bug must stop here and not after etcd has it.
	if err := record.Encoded(d.scratch).Decode(&d.readBack); err != nil {
		panic("directory: refusing to write a malformed record: " + err.Error())
	}
	s.staged.Put(hash, d.scratch)
	d.bytes += len(d.scratch)
	d.wrote = true
}

// pack writes the staged records into a segment's body.
func (d *Draft) pack() {
	for namespace, table := range d.staged {
		d.body = table.AppendTo(etcdlog.BeginSection(d.body, namespace, table.Bytes()))
	}
	if d.body != nil {
		d.next = etcdlog.NewMark(d.last)
	}
}
