package ctl

import (
	"context"
	"strings"

	"github.com/placer/placer/internal/cli/keylist"
)

// runningCall is a call that is under way.
type runningCall[A any] struct {
	keys keySet
	done chan answered[A]
}

func (job listJob[A]) start(ctx context.Context, call answered[A], keys keySet) *runningCall[A] {
	f := &runningCall[A]{keys, make(chan answered[A], 1)}
	go func() {
		call.answers, call.err = job.call(ctx, call.namespace, call.entries)
		f.done <- call
	}()
	return f
}

// keySet holds a call's keys in lower case, because a digest is the same key in
// either case. Other keys that differ only in case just make their calls take turns.
type keySet map[string]struct{}

func keySetOf(entries []keylist.Entry) keySet {
	set := make(keySet, len(entries))
	for i := range entries {
		set[strings.ToLower(entries[i].Key)] = struct{}{}
	}
	return set
}

func (s keySet) overlaps(other keySet) bool {
	for key := range s {
		if _, shared := other[key]; shared {
			return true
		}
	}
	return false
}
