// Package coalesce merges small concurrent calls, as a group commit merges writes.
//
// A call that finds its lane idle goes at once. Those that come while it is
// under way go together in the next. Nobody waits for a batch to fill.
package coalesce

import (
	"context"
	"runtime"
	"slices"
	"sync"
	"time"
)

const (
	// SmallCall is the most items in a call that is merged. Larger ones gain little.
	SmallCall = 32
	// fullBatch items of the longest keys still fit any message.
	fullBatch = 1024
	// longestWait keeps a slow call from holding up its lane.
	longestWait = 20 * time.Millisecond
	// A caller with less time than this should neither wait for others nor hurry them.
	leastTime = time.Second
)

// Send makes one call, and returns an answer for each item. It must be safe to
// repeat, and any caller's Send must do for the others in its lane.
type Send[In, Out any] func(context.Context, []In) ([]Out, error)

// Lanes merges calls that have the same Key. The zero value is ready for use.
type Lanes[Key comparable, In, Out any] struct {
	mu sync.Mutex
	// lanes has only those with a call under way or waiting.
	lanes map[Key]*lane[In, Out]
}

type lane[In, Out any] struct {
	// calls counts those that are under way, and the batches that wait.
	calls int
	// open is the batch that takes newcomers, if any.
	open *batch[In, Out]
}

type batch[In, Out any] struct {
	members []*member[In, Out]
	items   int
	// cancel is set when the batch is sent.
	cancel context.CancelFunc
	turn   chan struct{}
	done   chan struct{}
}

type member[In, Out any] struct {
	items    []In
	deadline time.Time
	// answers stays nil if the batch fails.
	answers []Out
}

// Do returns what send would for items, which it does not keep.
//
// If a merged call fails, each caller repeats its own part alone, so an error is
// always a caller's own. A merged call has no caller's context values. It ends
// at the earliest of their deadlines, so that it cannot land long after its
// caller has tried elsewhere, or when the last of them has given up.
func (ls *Lanes[Key, In, Out]) Do(ctx context.Context, key Key, items []In, send Send[In, Out]) ([]Out, error) {
	deadline, bounded := ctx.Deadline()
	if len(items) == 0 || len(items) > SmallCall || !bounded || time.Until(deadline) < leastTime || ctx.Err() != nil {
		return send(ctx, items)
	}
	ls.mu.Lock()
	l := ls.lanes[key]
	if l == nil {
		if ls.lanes == nil {
			ls.lanes = map[Key]*lane[In, Out]{}
		}
		l = &lane[In, Out]{calls: 1}
		ls.lanes[key] = l
		ls.mu.Unlock()
		defer ls.finish(key, l)
		return send(ctx, items)
	}
	if l.open == nil {
		l.open = &batch[In, Out]{turn: make(chan struct{}, 1), done: make(chan struct{})}
		l.calls++
		go ls.run(key, l, l.open, send)
	}
	b, m := l.open, &member[In, Out]{items: items, deadline: deadline}
	b.members = append(b.members, m)
	if b.items += len(items); b.items >= fullBatch {
		l.open = nil
		b.start()
	}
	ls.mu.Unlock()

	select {
	case <-b.done:
		if m.answers != nil {
			return m.answers, nil
		}
	case <-ctx.Done():
		ls.leave(b, m)
	}
	return send(ctx, items) // which also says in its own words that ctx has ended
}

func (b *batch[In, Out]) start() {
	select {
	case b.turn <- struct{}{}:
	default:
	}
}

// run sends a batch when its turn comes.
func (ls *Lanes[Key, In, Out]) run(key Key, l *lane[In, Out], b *batch[In, Out], send Send[In, Out]) {
	defer ls.finish(key, l)
	defer close(b.done)
	select {
	case <-b.turn:
		runtime.Gosched() // those who have just been answered may have more to ask
	case <-time.After(longestWait):
	}

	ls.mu.Lock()
	if l.open == b {
		l.open = nil
	}
	members := slices.Clone(b.members)
	if len(members) == 0 {
		ls.mu.Unlock()
		return
	}
	items, deadline := make([]In, 0, b.items), members[0].deadline
	for _, m := range members {
		if items = append(items, m.items...); m.deadline.Before(deadline) {
			deadline = m.deadline
		}
	}
	ctx, cancel := context.WithDeadline(context.Background(), deadline)
	defer cancel()
	b.cancel = cancel
	ls.mu.Unlock()

	if answers, err := send(ctx, items); err == nil && len(answers) == len(items) {
		for _, m := range members {
			n := len(m.items)
			m.answers, answers = answers[:n:n], answers[n:]
		}
	}
}

func (ls *Lanes[Key, In, Out]) leave(b *batch[In, Out], m *member[In, Out]) {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	b.members = slices.DeleteFunc(b.members, func(other *member[In, Out]) bool { return other == m })
	if b.items -= len(m.items); len(b.members) == 0 && b.cancel != nil {
		b.cancel()
	}
}

func (ls *Lanes[Key, In, Out]) finish(key Key, l *lane[In, Out]) {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	if l.calls--; l.calls == 0 {
		delete(ls.lanes, key)
	} else if l.open != nil {
		l.open.start()
	}
}
