package directory

import (
	"slices"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/placer/placer/internal/directory/etcdlog"
)

// txn is what a group asks of etcd.
type txn struct {
	guards  []clientv3.Cmp
	appends []clientv3.Op
	// entry has no Key unless some draft goes into the journal.
	entry etcdlog.Entry
	// writer is a draft that writes. A txn is atomic, so it speaks for all.
	writer *Draft
}

// compose returns a group's txn. No draft that writes may have its log lent to another journal than j.
func compose(mapGuard clientv3.Cmp, group []*Draft, j *journal) *txn {
	t := &txn{guards: []clientv3.Cmp{mapGuard}}
	var entries []string
	for _, d := range group {
		log, c := d.partition.log, d.partition.contents
		if c.loan == nil {
			t.guards = append(t.guards, log.Guard(c.head))
		} else if c.loan.journal != j {
			t.guards = append(t.guards, log.GuardLoan(c.loan.Loan))
		}
		if entry := c.lastEntry(); entry != "" && !slices.Contains(entries, entry) {
			entries, t.guards = append(entries, entry), append(t.guards, etcdlog.GuardEntry(entry))
		}
		if d.body != nil {
			t.add(d)
		}
	}
	if t.entry.Key != "" {
		t.appends = append(t.appends, j.Put(t.entry))
	}
	if j != nil && j.opened {
		t.guards = append(t.guards, j.GuardOpen())
	} else if j != nil {
		t.appends = append(t.appends, j.Open())
	}
	return t
}

func (t *txn) add(d *Draft) {
	log, c := d.partition.log, d.partition.contents
	t.writer = d
	if d.journal == nil {
		t.appends = append(t.appends, log.Append(c.head, d.next, d.body)...)
		return
	}
	if c.loan == nil {
		t.appends = append(t.appends, log.Lend(etcdlog.Loan{Journal: d.journal.Journal, From: c.head}))
	}
	if t.entry.Key == "" {
		t.entry = d.journal.NewEntry()
	}
	t.entry.Append(log, c.head, d.next, d.body)
}

// elseOps is the txn's other branch, which looks for what an earlier sending wrote.
func (t *txn) elseOps() (ops []clientv3.Op) {
	if t.writer == nil {
		return nil
	}
	ops = t.writer.partition.log.AskFate(t.writer.next)
	if t.entry.Key != "" {
		ops = append(ops, etcdlog.CountEntry(t.entry.Key))
	}
	return ops
}

func (t *txn) fate(response *clientv3.TxnResponse) etcdlog.Fate {
	switch answers := response.Responses; {
	case response.Succeeded, t.entry.Key != "" && answers[2].GetResponseRange().Count > 0:
		return etcdlog.Applied
	case t.writer == nil:
		return etcdlog.Rejected
	default:
		return t.writer.partition.log.FateOf(t.writer.next, answers[0].GetResponseRange().Count, answers[1].GetResponseRange().Kvs)
	}
}
