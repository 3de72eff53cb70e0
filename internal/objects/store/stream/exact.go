// Package stream has what the drivers share to move a file's bytes: readers
// of an exact length, and a watchdog for a store that makes no progress.
package stream

import (
	"errors"
	"fmt"
	"io"
	"sync"
)

// Exactly returns the first size bytes of r, and reads no further. If r ends before that, the error
// is [io.ErrUnexpectedEOF]. Bytes that come with an error are held back, so that a reader that
// finds a wrong checksum at its last byte never completes a file.
func Exactly(r io.Reader, size uint64) io.Reader { return &exact{r: r, left: size} }

type exact struct {
	r    io.Reader
	left uint64
	err  error
}

func (e *exact) Read(p []byte) (int, error) {
	if e.err != nil {
		return 0, e.err
	}
	if e.left == 0 {
		return 0, io.EOF
	}
	n, err := e.r.Read(p[:min(uint64(len(p)), e.left)])
	switch {
	case err == nil, err == io.EOF && uint64(n) == e.left:
		e.left -= uint64(n)
		return n, nil
	case err == io.EOF:
		e.err = io.ErrUnexpectedEOF
	default:
		e.err = err
	}
	return 0, e.err
}

// Span returns how many bytes a Get yields from a file of that size.
func Span(size, offset, length uint64) uint64 {
	rest := size - min(size, offset)
	if length == 0 {
		return rest
	}
	return min(rest, length)
}

var errTakenBack = errors.New("the write has ended")

// Loan lends the body of a Put to a goroutine that may outlive the call.
type Loan struct {
	mu    sync.Mutex
	body  exact
	ended bool
}

// Lend returns a loan that reads like [Exactly].
func Lend(body io.Reader, size uint64) *Loan { return &Loan{body: exact{r: body, left: size}} }

func (l *Loan) Read(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.ended && l.body.left > 0 {
		return 0, errTakenBack
	}
	return l.body.Read(p)
}

// End waits for a Read that is under way, and lets no later one touch the body.
// It reports whether all of the body was read, and the body's error if it failed.
func (l *Loan) End() (whole bool, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.ended = true
	if l.body.err != nil {
		return false, fmt.Errorf("reading what to write: %w", l.body.err)
	}
	return l.body.left == 0, nil
}
