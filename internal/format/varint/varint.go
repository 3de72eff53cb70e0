// Package varint reads the unsigned varints that placer's binary formats are made of.
package varint

import (
	"encoding/binary"
	"errors"
	"math"
)

// ErrMalformed means that the input ended early or held an impossible number.
var ErrMalformed = errors.New("truncated or malformed data")

// Reader consumes a byte slice. After a failure it returns zeros, so a caller
// can read a whole structure and check Err once.
type Reader struct {
	rest   []byte
	failed bool
}

// NewReader returns a reader at the start of data.
func NewReader(data []byte) Reader { return Reader{rest: data} }

// Uint64 reads one number.
func (r *Reader) Uint64() uint64 {
	if len(r.rest) > 0 && r.rest[0] < 0x80 {
		v := r.rest[0]
		r.rest = r.rest[1:]
		return uint64(v)
	}
	v, n := binary.Uvarint(r.rest)
	if n <= 0 {
		r.Fail()
		return 0
	}
	r.rest = r.rest[n:]
	return v
}

// Uint32 reads a number that must fit 32 bits.
func (r *Reader) Uint32() uint32 {
	v := r.Uint64()
	if v > math.MaxUint32 {
		r.Fail()
		return 0
	}
	return uint32(v)
}

// Count reads how many items follow. Each takes a byte at least, so a damaged
// count cannot make the caller allocate more than the input's size.
func (r *Reader) Count() int {
	n := r.Uint64()
	if n > uint64(len(r.rest)) {
		r.Fail()
		return 0
	}
	return int(n)
}

// Bytes reads a length and that many bytes, which share the input's memory.
func (r *Reader) Bytes() []byte {
	n := r.Count()
	b := r.rest[:n:n]
	r.rest = r.rest[n:]
	return b
}

// Rest returns what has not been read.
func (r *Reader) Rest() []byte { return r.rest }

// Fail marks the input as malformed.
func (r *Reader) Fail() { r.rest, r.failed = nil, true }

// Err returns ErrMalformed if any read failed.
func (r *Reader) Err() error {
	if r.failed {
		return ErrMalformed
	}
	return nil
}
