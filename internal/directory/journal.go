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
// So a home that is busy with small writes lends its logs to a journal, where a
// txn is one put, and folds that back into them about once a second.
const (
	// Beyond smallRound bytes, writing them twice costs more than the puts that are spared.
	smallRound = 32 << 10
	// busyRounds in a second or two pay for a fold.
	busyRounds = 16
)

// journal is one of this home's, or one that it has found in a log and closed.
type journal struct {
	etcdlog.Journal
	// rounds counts those that have been admitted and have not left.
	rounds sync.WaitGroup

	// journals.mu guards changes to these. No second round is admitted until it is opened.
	opened      bool
	logs, bytes int
	// doubtful means that it may have an entry which this home's memory lacks.
	doubtful bool

	// folding guards the rest.
	folding sync.Mutex
	folded  bool
	// obstacle is remembered for a while, so that each round does not try again.
	obstacle error
	tried    time.Time
}

// loan is a partition's log in a journal.
type loan struct {
	etcdlog.Loan
	journal *journal
	// entry is the key of the last that this home wrote. It is empty if the home has read the closed journal instead.
	entry string
}

// lastEntry is the loan's, if there is one.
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

// journals decides which rounds go into a journal. Its choices only save work:
// a txn's compares are sound whichever it makes.
type journals struct {
	begin func() etcdlog.Journal

	mu sync.Mutex
	// current is the only one that takes rounds. Any other is folded by the next round that meets it, or by upkeep.
	current  *journal
	unfolded map[etcdlog.Journal]*journal
	// These count the small rounds that wrote, in this turn of upkeep and the one before.
	small, smallBefore int
}

// rotate ends the current journal, so that an idle cluster has none. It returns those to fold.
func (js *journals) rotate() []*journal {
	js.mu.Lock()
	defer js.mu.Unlock()
	js.current, js.small, js.smallBefore = nil, 0, js.small
	return slices.Collect(maps.Values(js.unfolded))
}

// found returns a journal that a reader has closed.
func (js *journals) found(closed etcdlog.Journal) *journal {
	js.mu.Lock()
	defer js.mu.Unlock()
	j := js.unfolded[closed]
	if j == nil {
		j = &journal{Journal: closed}
		js.unfolded[closed] = j
	}
	js.retire(j)
	return j
}

// admit returns the journal that a round relies on, or nil, and gives it to the
// drafts concerned. The round must then leave.
func (js *journals) admit(round []*Draft, owns func(placement.Partition) bool) *journal {
	bytes, unlent := 0, false
	for _, d := range round {
		unlent = unlent || d.unlent
		if d.body != nil {
			bytes += etcdlog.PieceCost(d.body)
		}
	}
	js.mu.Lock()
	defer js.mu.Unlock()
	if bytes > smallRound {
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
	switch busy := bytes > 0 && js.small+js.smallBefore >= busyRounds; {
	case unlent, j == nil && !busy:
		return nil
	case j == nil:
		j = &journal{Journal: js.begin()}
	case !j.opened: // the txn that opens it is still in flight
		return nil
	}
	if !j.take(round, owns) {
		return nil
	}
	js.current, js.unfolded[j.Journal], j.bytes = j, j, j.bytes+bytes
	j.rounds.Add(1)
	return j
}

// take reports whether any draft's log is lent to j, or is about to be.
func (j *journal) take(round []*Draft, owns func(placement.Partition) bool) (taken bool) {
	for _, d := range round {
		if l := d.partition.contents.loan; l != nil && l.journal == j {
			d.journal, taken = j, true
		} else if d.body != nil && j.logs < etcdlog.JournalLogs && owns(d.partition.id) {
			d.journal, taken = j, true
			j.logs++
		}
	}
	return taken
}

// leave ends a journal whose txn did not succeed. That txn may yet land, and
// nothing else may follow the same marks. It also suggests another home, which
// would close every new journal.
func (js *journals) leave(j *journal, succeeded bool) {
	if j == nil {
		return
	}
	defer j.rounds.Done()
	js.mu.Lock()
	defer js.mu.Unlock()
	if !succeeded {
		js.retire(j)
		j.doubtful, js.small, js.smallBefore = true, 0, 0
	} else if !j.opened {
		j.opened = true
	}
}

// retire needs mu.
func (js *journals) retire(j *journal) {
	if js.current == j {
		js.current = nil
	}
}
