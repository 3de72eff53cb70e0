package directory

import (
	"time"

	"github.com/placer/placer/cluster"
	"github.com/placer/placer/internal/etcdlog"
	"github.com/placer/placer/internal/record"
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
	// deleted counts the tombstones staged.
	deleted uint64
	// These are reused from key to key.
	scratch  []byte
	readBack record.Record
	step     step

	// placed is what the chooser has counted for this draft.
	placed   []placed
	choosing bool // the running call holds the chooser's lock

	// These are set when the draft is sealed, if it changes anything.
	body []byte
	next etcdlog.Mark
}

// Position is where the running call's changes will stand in the log.
func (d *Draft) Position() record.Position { return d.last + 1 }

// Alive reports what gossip thinks of a node.
func (d *Draft) Alive(id placement.NodeID) bool {
	member := d.View.Member(id)
	return member != nil && d.home.Neighbours.Load(member).Alive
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

// get fills r with a key's record, or an Absent one.
func (d *Draft) get(namespace placement.Namespace, hash uint32, key placement.Key, r *record.Record) {
	e := d.staged[namespace].Get(hash, key.Binary())
	if e == nil {
		e = d.partition.contents.tables[namespace].Get(hash, key.Binary())
	}
	if e == nil {
		*r = record.Record{Key: key, Holders: r.Holders[:0], Tasks: r.Tasks[:0]}
		return
	}
	e.MustDecode(r)
}

func (d *Draft) put(namespace placement.Namespace, hash uint32, r *record.Record) {
	table := d.staged[namespace]
	if table == nil {
		if d.staged == nil {
			d.staged = map[placement.Namespace]*record.Table{}
		}
		table = new(record.Table)
		d.staged[namespace] = table
		d.bytes += len(namespace)
	}
	d.scratch = record.Append(d.scratch[:0], r)
	// A record that does not read back would make the partition unreadable for
	// good, so a bug must stop here and not after etcd has it.
	if err := record.Encoded(d.scratch).Decode(&d.readBack); err != nil {
		panic("directory: refusing to write a malformed record: " + err.Error())
	}
	table.Put(hash, d.scratch)
	d.bytes += len(d.scratch)
	d.wrote = true
}

// seal packs the staged records into a segment's body.
func (d *Draft) seal() {
	for namespace, table := range d.staged {
		run := make([]byte, 0, table.Bytes())
		for e := range table.Freeze().All() {
			run = append(run, e...)
		}
		d.body = etcdlog.AppendSection(d.body, namespace, run)
	}
	if d.body != nil {
		d.next = etcdlog.NewMark(d.last)
	}
}
