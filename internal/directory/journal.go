package directory

import (
	"context"
	"errors"
	"sync"
	"time"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"

	"github.com/placer/placer/internal/etcdlog"
	"github.com/placer/placer/internal/format"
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
	// lastFold is how long a node that stops tries to leave no journal behind.
	lastFold = time.Second
)

var errReloading = errors.New("the round's partitions must be read again")

// journal is one of this home's, or one that it has found in a log and closed.
type journal struct {
	etcdlog.Journal
	// rounds counts those that have been admitted and have not left.
	rounds sync.WaitGroup

	// journals.mu guards changes to these. No second round is admitted until it is opened.
	opened      bool
	logs, bytes int

	folding sync.Mutex
	folded  bool
}

// loan is a partition's log in a journal.
type loan struct {
	etcdlog.Loan
	journal *journal
	// entry is the key of the last that this home wrote. It is empty if the home has read the closed journal instead.
	entry string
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
	// current is the only one that takes rounds. Any other is folded by the next round that meets it.
	current *journal
	allowed bool
	// These count the small rounds that wrote, in this turn of upkeep and the one before.
	small, smallBefore int
}

// turn ends the current journal, so that an idle cluster has none.
func (js *journals) turn(allowed bool) {
	js.mu.Lock()
	defer js.mu.Unlock()
	js.current, js.allowed, js.small, js.smallBefore = nil, allowed, 0, js.small
}

// admit returns the journal that a round relies on, or nil, and gives it to the
// drafts concerned. The round must then leave.
func (js *journals) admit(round []*Draft, owns func(placement.Partition) bool) *journal {
	bytes, unlent := 0, false
	for _, d := range round {
		if unlent = unlent || d.unlent; d.body != nil {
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
	if j == nil && js.allowed && bytes > 0 && js.small+js.smallBefore >= busyRounds {
		j = &journal{Journal: js.begin()}
	}
	if opening := j == js.current && j != nil && !j.opened; j == nil || opening || unlent || !j.take(round, owns) {
		return nil
	}
	js.current, j.bytes = j, j.bytes+bytes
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
		js.small, js.smallBefore = 0, 0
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

// fold returns once j's logs are their own again.
func (h *Home) fold(ctx context.Context, j *journal) error {
	h.journals.mu.Lock()
	h.journals.retire(j)
	h.journals.mu.Unlock()
	j.rounds.Wait() // or their txns would fail

	j.folding.Lock()
	defer j.folding.Unlock()
	if j.folded {
		return nil
	}
	if err := h.Registry.Refusal(); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, txnTimeout)
	defer cancel()
	err := j.Fold(ctx)
	j.folded = err == nil
	return err
}

// recall folds the journals that a round's logs are lent to, other than the one
// that it relies on. If a log then ends elsewhere than in memory, its compare says so.
func (h *Home) recall(ctx context.Context, round []*Draft) error {
	failures := map[etcdlog.Journal]error{}
	var reloading error
	for _, d := range round {
		c := d.partition.contents
		if c.loan == nil || c.loan.journal == d.journal {
			continue
		}
		err, failed := failures[c.loan.Journal]
		if !failed {
			err = h.fold(ctx, c.loan.journal)
		}
		if err == nil {
			c.loan = nil
			continue
		}
		failures[c.loan.Journal] = err
		switch stuck := errors.Is(err, rpctypes.ErrNoSpace) || errors.Is(err, etcdlog.ErrDamaged); {
		case stuck && c.loan.entry != "":
			d.partition.stale, reloading = true, errReloading
		case stuck && d.body == nil && !d.unlent:
			// What was read from a closed journal can be served without folding it.
		default:
			return h.foldError(err)
		}
	}
	return reloading
}

func (h *Home) foldError(err error) error {
	if refusal := h.Registry.Refusal(); refusal != nil {
		return refusal
	}
	if errors.Is(err, etcdlog.ErrDamaged) || errors.Is(err, format.ErrNewer) {
		return err
	}
	return h.etcdError(err)
}

func unlessReloading(err error) error {
	if errors.Is(err, errReloading) {
		return nil
	}
	return err
}

// foldAll is for a home that has stopped. If it fails, the next homes do it.
func (h *Home) foldAll(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, lastFold)
	defer cancel()
	for _, p := range h.partitions {
		if p.contents != nil && p.contents.loan != nil && h.fold(ctx, p.contents.loan.journal) != nil {
			return
		}
	}
}
