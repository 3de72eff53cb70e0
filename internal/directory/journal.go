package directory

import (
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/placer/placer/internal/directory/etcdlog"
	"github.com/placer/placer/placement"
)

// A partition in a txn costs etcd a compare and two puts, however few its keys.
// So a home that is busy with small writes points its logs' heads at a journal,
// where a txn is one put. Such a log is lent. About once a second, the home
// flushes the journal back into the logs.
const (
	// Beyond smallGroup bytes, writing them twice costs more than the puts that are spared.
	smallGroup = 32 << 10
	// A journal is worth its flush once there are busyGroups small groups in a second or two.
	busyGroups = 16
)

// journal is one of this home's, or one that it has found in a log and closed.
type journal struct {
	etcdlog.Journal
	// groups counts the groups that are attached to it.
	groups sync.WaitGroup

	// journals.mu guards changes to these. No second group attaches until the first has opened it.
	opened      bool
	logs, bytes int
	// uncertain means that it may have an entry which this home's memory lacks.
	uncertain bool

	// flushing guards the rest.
	flushing sync.Mutex
	flushed  bool
	// obstacle is remembered for a while, so that each group does not try again.
	obstacle error
	tried    time.Time
}

// loan is a partition's log in a journal.
type loan struct {
	etcdlog.Loan
	journal *journal
	// entry is the key of the last entry that this home wrote. It is empty if the home has read the closed journal instead.
	entry string
}

// lastEntry returns the key of the last journal entry that this home wrote for the partition, or "".
func (c *contents) lastEntry() string {
	if c.loan == nil {
		return ""
	}
	return c.loan.entry
}

// noteEntry follows the Apply of a body that went into a journal, before head moves.
func (c *contents) noteEntry(j *journal, entry string) {
	// However many entries there are, they become two segments.
	if overhead := etcdlog.Cost(nil); c.loan == nil {
		c.loan, c.logBytes = &loan{Loan: etcdlog.Loan{Journal: j.Journal, From: c.head}, journal: j}, c.logBytes+overhead
	} else {
		c.logBytes -= overhead
	}
	c.loan.entry = entry
}

// journals decides which groups go into a journal. Its choices only save work:
// a txn's compares are sound whichever it makes.
type journals struct {
	begin func() etcdlog.Journal

	mu sync.Mutex
	// current is the only one that takes groups. Any other is flushed by the next group that meets it, or by upkeep.
	current   *journal
	unflushed map[etcdlog.Journal]*journal
	// These count the small groups that wrote, in this turn of upkeep and the one before.
	small, smallBefore int
}

// rotate ends the current journal, so that an idle cluster has none. It returns those to flush.
func (js *journals) rotate() []*journal {
	js.mu.Lock()
	defer js.mu.Unlock()
	js.current, js.small, js.smallBefore = nil, 0, js.small
	return slices.Collect(maps.Values(js.unflushed))
}

// found returns a journal that a reader has closed.
func (js *journals) found(closed etcdlog.Journal) *journal {
	js.mu.Lock()
	defer js.mu.Unlock()
	j := js.unflushed[closed]
	if j == nil {
		j = &journal{Journal: closed}
		js.unflushed[closed] = j
	}
	js.retire(j)
	return j
}

// attach returns the journal that a group relies on, or nil, and gives it to the
// drafts concerned. The caller must call detach once the txn has ended.
func (js *journals) attach(group []*Draft, owns func(placement.Partition) bool) *journal {
	bytes, needsFlush := 0, false
	for _, d := range group {
		needsFlush = needsFlush || d.needsFlush
		if d.body != nil {
			bytes += etcdlog.AppendCost(d.body)
		}
	}
	js.mu.Lock()
	defer js.mu.Unlock()
	if bytes > smallGroup {
		js.small, js.smallBefore = 0, 0
		return nil
	}
	if bytes > 0 {
		js.small++
	}
	j := js.current
	if j != nil && j.bytes+bytes > etcdlog.JournalBytes {
		j, js.current = nil, nil
	}
	switch busy := bytes > 0 && js.small+js.smallBefore >= busyGroups; {
	case needsFlush, j == nil && !busy:
		return nil
	case j == nil:
		j = &journal{Journal: js.begin()}
	case !j.opened: // the txn that opens it is still in flight
		return nil
	}
	if !j.take(group, owns) {
		return nil
	}
	js.current, js.unflushed[j.Journal], j.bytes = j, j, j.bytes+bytes
	j.groups.Add(1)
	return j
}

// take reports whether any draft's log is lent to j, or is about to be.
func (j *journal) take(group []*Draft, owns func(placement.Partition) bool) (taken bool) {
	for _, d := range group {
		if l := d.partition.contents.loan; l != nil && l.journal == j {
			d.journal, taken = j, true
		} else if d.body != nil && j.logs < etcdlog.JournalLogs && owns(d.partition.id) {
			d.journal, taken = j, true
			j.logs++
		}
	}
	return taken
}

// detach follows attach. A txn that did not succeed may still be applied, so no later one may
// append at the same positions, and the journal is given up. The home also stops counting as busy:
// the likely cause is a second home, which would close every new journal.
func (js *journals) detach(j *journal, succeeded bool) {
	if j == nil {
		return
	}
	defer j.groups.Done()
	js.mu.Lock()
	defer js.mu.Unlock()
	if !succeeded {
		js.retire(j)
		j.uncertain, js.small, js.smallBefore = true, 0, 0
	} else if !j.opened {
		j.opened = true
	}
}

// retire stops new groups from attaching to j. The caller holds mu.
func (js *journals) retire(j *journal) {
	if js.current == j {
		js.current = nil
	}
}
