package directory

import (
	"context"
	"errors"
	"time"

	"github.com/placer/placer/internal/wait"
	"github.com/placer/placer/placement"
)

// lastFold is how long a node that stops tries to leave no journal behind.
const lastFold = time.Second

// keepJournals is apart from the other upkeep, whose chores can take minutes.
func (h *Home) keepJournals(ctx context.Context) {
	for range wait.Every(ctx, upkeepInterval) {
		h.foldAll(ctx)
	}
}

// foldAll leaves failures to the calls that meet them.
func (h *Home) foldAll(ctx context.Context) {
	for _, j := range h.journals.rotate() {
		_ = h.fold(ctx, j)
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
	if !lasting(j.obstacle) || time.Since(j.tried) > upkeepInterval {
		j.obstacle, j.tried = h.retry(ctx, j.Fold), time.Now()
	}
	if j.obstacle != nil {
		return j.obstacle
	}
	j.folded = true
	h.journals.mu.Lock()
	defer h.journals.mu.Unlock()
	delete(h.journals.unfolded, j.Journal)
	return nil
}

// lasting is true of what keeps a journal from being folded until somebody acts.
func lasting(err error) bool { return errors.Is(err, ErrNoSpace) || unreadable(err) }

// recall folds the journals that a round's logs are lent to, other than the one
// that it relies on. If a log then ends elsewhere than in memory, its compare says so.
//
// If the round cannot go on, recall returns the verdict with which to abandon it.
func (h *Home) recall(ctx context.Context, round []*Draft) (verdict func(*call) error) {
	refused, whole := map[placement.Partition]error{}, true
	for _, d := range round {
		c := d.partition.contents
		if c.loan == nil || c.loan.journal == d.journal {
			continue
		}
		switch err := h.fold(ctx, c.loan.journal); {
		case err == nil:
			c.loan = nil
		case !lasting(err):
			return func(*call) error { return err }
		case d.body != nil || d.unlent:
			refused[d.partition.id], whole = err, false
		case c.loan.entry != "" && c.loan.journal.doubtful:
			d.partition.stale, whole = true, false
		default:
			// The journal takes no more entries, and memory has them all. So it can be read as it is.
		}
	}
	if whole {
		return nil
	}
	return func(c *call) error { return refused[c.partition] }
}
