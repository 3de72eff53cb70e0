// Package coalesce merges small concurrent calls, as a group commit merges writes.
//
// A lane is the calls that may be merged with each other. A call that finds its
// lane idle is sent at once. Those that come while it is under way are sent
// together in the next batch. Nobody waits for a batch to fill.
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
	// fullBytes leaves room in a message for one more object.
	fullBytes = 2 << 20
	// longestWait keeps a slow call from holding up its lane.
	longestWait = 50 * time.Millisecond
	// A caller with less time than this should neither wait for others nor hurry them.
	leastTime = time.Second
)

// Send makes one call, whose answer covers each item in order. It must be safe to
// repeat, and any caller's Send must work for the other callers' items.
type Send[In, Out any] func(context.Context, []In) (Out, error)

// Reply is one caller's part of a call.
type Reply[Out any] struct {
	// Answer may be shared with other callers. This one's items begin at First.
	Answer Out
	First  int
	// Failed is the error of a merged call that had the items before they went alone.
	Failed error
}

// Lanes merges calls that have the same Key. The zero value is ready for use.
type Lanes[Key comparable, In, Out any] struct {
	// Bytes, if set, returns the size of an item that carries more than a key.
	Bytes func(In) int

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
	members      []*member[In]
	items, bytes int
	// cancel is set when the batch is sent.
	cancel context.CancelFunc
	turn   chan struct{}
	// answer and err are set when done closes.
	done   chan struct{}
	answer Out
	err    error
	// waiting counts the members that have not taken their answers yet.
	waiting sync.WaitGroup
}

type member[In any] struct {
	items    []In
	deadline time.Time
	first    int
}

// Do returns what send would for items, which it does not keep.
//
// If a merged call fails, each caller repeats its own part alone, so an error is
// always a caller's own. A merged call has no caller's context values. It ends
// at the earliest of their deadlines, so that it cannot land long after its
// caller has tried elsewhere, or when the last of them has given up.
func (ls *Lanes[Key, In, Out]) Do(ctx context.Context, key Key, items []In, send Send[In, Out]) (r Reply[Out], err error) {
	deadline, bounded := ctx.Deadline()
	if len(items) == 0 || len(items) > SmallCall || !bounded || time.Until(deadline) < leastTime || ctx.Err() != nil {
		r.Answer, err = send(ctx, items)
		return r, err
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
		r.Answer, err = send(ctx, items)
		return r, err
	}
	if l.open == nil {
		l.open = &batch[In, Out]{turn: make(chan struct{}, 1), done: make(chan struct{})}
		l.calls++
		go ls.run(key, l, l.open, send)
	}
	b, m := l.open, &member[In]{items: items, deadline: deadline}
	b.members = append(b.members, m)
	b.waiting.Add(1)
	for i := 0; ls.Bytes != nil && i < len(items); i++ {
		b.bytes += ls.Bytes(items[i])
	}
	b.items += len(items)
	if b.items >= fullBatch || b.bytes >= fullBytes {
		l.open = nil
		b.start()
	}
	ls.mu.Unlock()

	select {
	case <-b.done:
		r.Failed = b.err
	case <-ctx.Done():
		r.Failed = ctx.Err()
		ls.leave(b, m)
	}
	b.waiting.Done()
	if r.Failed == nil {
		return Reply[Out]{Answer: b.answer, First: m.first}, nil
	}
	r.Answer, err = send(ctx, items) // if ctx has ended, this gives the usual error for that
	return r, err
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
	// The next batch waits until this batch's callers have their answers, so that their
	// next calls can join it. Otherwise they would split into two halves that take turns.
	defer b.waiting.Wait()
	defer close(b.done)
	select {
	case <-b.turn:
		runtime.Gosched() // lets the previous batch's last caller join
	case <-time.After(longestWait):
	}

	ls.mu.Lock()
	if l.open == b {
		l.open = nil
	}
	members := b.members
	if len(members) == 0 {
		ls.mu.Unlock()
		return
	}
	items, deadline := make([]In, 0, b.items), members[0].deadline
	for _, m := range members {
		m.first = len(items)
		items = append(items, m.items...)
		if m.deadline.Before(deadline) {
			deadline = m.deadline
		}
	}
	ctx, cancel := context.WithDeadline(context.Background(), deadline)
	defer cancel()
	b.cancel = cancel
	ls.mu.Unlock()

	b.answer, b.err = send(ctx, items)
}

func (ls *Lanes[Key, In, Out]) leave(b *batch[In, Out], m *member[In]) {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	b.members = slices.DeleteFunc(b.members, func(other *member[In]) bool { return other == m })
	b.items -= len(m.items)
	if len(b.members) == 0 && b.cancel != nil {
		b.cancel()
	}
}

func (ls *Lanes[Key, In, Out]) finish(key Key, l *lane[In, Out]) {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	l.calls--
	if l.calls == 0 {
		delete(ls.lanes, key)
	} else if l.open != nil {
		l.open.start()
	}
}
