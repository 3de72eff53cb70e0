package ctl

import (
	"context"
	"strings"

	"github.com/placer/placer/internal/cli/keylist"
)

// flight is a call that is under way.
type flight[A any] struct {
	keys   keySet
	landed chan answered[A]
}

func (job listJob[A]) takeOff(ctx context.Context, call answered[A], keys keySet) *flight[A] {
	f := &flight[A]{keys, make(chan answered[A], 1)}
	go func() {
		call.answers, call.err = job.call(ctx, call.namespace, call.entries)
		f.landed <- call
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

func (s keySet) meets(other keySet) bool {
	for key := range s {
		if _, shared := other[key]; shared {
			return true
		}
	}
	return false
}
