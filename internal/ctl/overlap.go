package ctl

import (
	"context"
	"hash/maphash"
	"math/bits"
	"strings"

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
// It is a table with linear probing, a power of two long, where 0 is an empty slot.
type keySet []uint64

var keySeed = maphash.MakeSeed()

func keySetOf(entries []keylist.Entry) keySet {
	set := make(keySet, 1<<bits.Len(uint(len(entries)*3/2)))
	for i := range entries {
		// A digest is the same key in either case.
		hash := maphash.String(keySeed, lowerCase(entries[i].Key)) | 1
		*set.slot(hash) = hash
	}
	return set
}

// slot returns where hash is, or belongs.
func (s keySet) slot(hash uint64) *uint64 {
	for i := hash >> 1; ; i++ {
		if slot := &s[i&uint64(len(s)-1)]; *slot == 0 || *slot == hash {
			return slot
		}
	}
}

func (s keySet) meets(other keySet) bool {
	for _, hash := range s {
		if hash != 0 && len(other) > 0 && *other.slot(hash) == hash {
			return true
		}
	}
	return false
}

// lowerCase is quick for a digest that is in lower case already.
func lowerCase(key string) string {
	var common byte = 'a' - 'A' // a bit that digits have too
	for i := range len(key) {
		common &= key[i]
	}
	if common != 0 {
		return key
	}
	return strings.ToLower(key)
}
