package ctl

import (
	"context"
	"hash/maphash"

	"github.com/placer/placer/internal/keylist"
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

// keySet tells whether two calls may share a key. It errs towards yes.
type keySet map[uint64]struct{}

var keySeed = maphash.MakeSeed()

func keySetOf(entries []keylist.Entry) keySet {
	set := make(keySet, len(entries))
	var folded []byte
	for i := range entries {
		folded = append(folded[:0], entries[i].Key...)
		for j := range folded {
			folded[j] |= 'a' - 'A' // a digest is the same key in either case
		}
		set[maphash.Bytes(keySeed, folded)] = struct{}{}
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
