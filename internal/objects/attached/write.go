package attached

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"hash"
	"io"
	"sync"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/placer/placer/internal/objects/disk"
	"github.com/placer/placer/internal/objects/store"
)

// abortPause keeps the next request for a file away while a server tidies up after an upload that broke off.
const abortPause = 2 * time.Second

// ErrOtherBytes means that a file has the right size, and that only its bytes differ from those to write.
var ErrOtherBytes = errors.New("its file has other bytes of the same size")

// StoreFailure is a write's error if the store is to blame, and not the bytes or their source.
type StoreFailure struct{ error }

func (f StoreFailure) Unwrap() error { return f.error }

// turns lets one caller at a time change each file.
type turns struct {
	mu    sync.Mutex
	taken map[string]chan struct{}
}

// Turn is the right to change one file. It must be ended.
type Turn struct {
	s    *Store
	name string
	// pause delays the next turn.
	pause time.Duration
}

// Take waits for a file's turn.
func (s *Store) Take(ctx context.Context, name string) (*Turn, error) {
	for {
		s.turns.mu.Lock()
		ended, taken := s.turns.taken[name]
		if !taken {
			if s.turns.taken == nil {
				s.turns.taken = map[string]chan struct{}{}
			}
			s.turns.taken[name] = make(chan struct{})
		}
		s.turns.mu.Unlock()
		if !taken {
			return &Turn{s: s, name: name}, nil
		}
		select {
		case <-ended:
		case <-ctx.Done():
			return nil, context.Cause(ctx)
		}
	}
}

// End lets the next caller change the file.
func (t *Turn) End() {
	end := func() {
		t.s.turns.mu.Lock()
		defer t.s.turns.mu.Unlock()
		close(t.s.turns.taken[t.name])
		delete(t.s.turns.taken, t.name)
	}
	if t.pause > 0 {
		time.AfterFunc(t.pause, end)
	} else {
		end()
	}
}

// Has reports whether the file has the wanted bytes already, whose SHA-256 must be known.
// If it has others of the same size, the error is [ErrOtherBytes].
func (t *Turn) Has(ctx context.Context, want Content) (bool, error) {
	switch sum, err := t.s.verify(ctx, t.name, want); {
	case errors.Is(err, disk.ErrDamaged) && sum != nil:
		return false, ErrOtherBytes
	case errors.Is(err, disk.ErrDamaged), errors.Is(err, store.ErrNotExist):
		return false, nil
	default:
		return err == nil, err
	}
}

// Write puts the file, and reads it back. Bytes that are not the wanted ones are [disk.ErrMismatch],
// and the store is never sent the last of them. An [io.Seeker] lets a busy store be tried again.
//
// Only body can cut it short, since a request that is given up may still arrive. If one has no answer,
// the error is [store.ErrUnanswered], and the file takes no other bytes until the note of it expires.
// The caller must still check the marker before it relies on the write.
func (t *Turn) Write(request Request, want Content, body io.Reader) error {
	s := t.s
	if err := s.marker.usable(); err != nil {
		return err
	}
	settle, err := s.Unanswered.begin(t.name, request, want)
	if err != nil {
		return err
	}
	checked := newCheckedBody(body, want)
	var sending io.Reader = checked
	if seeker, can := body.(io.Seeker); can {
		sending = seekableBody{checked, seeker}
	}
	err = s.driver.Put(s.closing, t.name, want.Size, sending)
	whole := checked.read == want.Size
	mayArrive := whole && errors.Is(err, store.ErrUnanswered)
	settle(mayArrive)
	if err != nil && !whole && checked.read > 0 {
		t.pause = abortPause
	}
	switch {
	case checked.cause != nil:
		return checked.cause
	case err != nil && !mayArrive && errors.Is(err, store.ErrUnanswered):
		return StoreFailure{errors.New(err.Error())} // the store lacks some bytes, so it cannot complete the file
	case err != nil:
		return StoreFailure{err}
	case !whole:
		return StoreFailure{errors.New("the store answered before it had all the bytes")}
	}
	stored := xxhash.New()
	if err := s.readInto(s.closing, t.name, want, stored); err != nil {
		return StoreFailure{fmt.Errorf("the store does not give back what was written: %s", err.Error())}
	}
	if stored.Sum64() != checked.sent.Sum64() {
		return StoreFailure{errors.New("the store gives back other bytes than were written")}
	}
	return nil
}

// Discard reads a body that need not be written, and fails as [Turn.Write] would if its bytes are wrong.
func Discard(want Content, body io.Reader) error {
	_, err := io.Copy(io.Discard, newCheckedBody(body, want))
	return err
}

// Delete removes the file. It reports whether an earlier write may yet bring it back.
// After [store.ErrUnanswered], the delete itself may yet arrive.
func (t *Turn) Delete() (mayReturn bool, err error) {
	if err := t.s.marker.usable(); err != nil {
		return false, err
	}
	if mayReturn, err = t.s.Unanswered.noteDrop(t.name); err != nil {
		return false, err
	}
	return mayReturn, t.s.driver.Delete(t.s.closing, t.name)
}

// checkedBody passes on exactly the wanted bytes, or fails in place of the last of them.
type checkedBody struct {
	source io.Reader
	want   Content

	// hash is for the wanted checksum, if there is one. sent is for reading back, where only accidents can change bytes.
	hash hash.Hash
	sent *xxhash.Digest
	read uint64
	// cause is the source's failure.
	cause error
}

func newCheckedBody(source io.Reader, want Content) *checkedBody {
	return &checkedBody{source: source, want: want, hash: sha256.New(), sent: xxhash.New()}
}

func (b *checkedBody) Read(p []byte) (int, error) {
	left := b.want.Size - b.read
	if left == 0 {
		return 0, io.EOF
	}
	n, err := b.source.Read(p[:min(uint64(len(p)), left)])
	last := uint64(n) == left
	if last && err == nil {
		err = expectEnd(b.source)
	}
	_, _ = b.sent.Write(p[:n]) // it cannot fail
	if len(b.want.SHA256) > 0 {
		b.hash.Write(p[:n])
	}
	switch {
	case err != nil && !errors.Is(err, io.EOF):
		b.cause = err
	case last && b.want.checkSum(b.hash.Sum(nil)) != nil, !last && err != nil:
		b.cause = disk.ErrMismatch
	default:
		b.read += uint64(n)
		return n, nil
	}
	return 0, b.cause
}

// expectEnd returns io.EOF if r has no more bytes.
func expectEnd(r io.Reader) error {
	if _, err := io.ReadFull(r, make([]byte, 1)); err != nil {
		return err
	}
	return disk.ErrMismatch
}

// seekableBody can go back to its start, and nowhere else.
type seekableBody struct {
	*checkedBody
	seeker io.Seeker
}

func (b seekableBody) Seek(offset int64, whence int) (int64, error) {
	position, err := b.seeker.Seek(offset, whence)
	if err != nil || uint64(position) == b.read {
		return position, err
	}
	if position != 0 {
		return 0, errors.New("a body can only be sent again from its start")
	}
	b.read = 0
	b.hash.Reset()
	b.sent.Reset()
	return 0, nil
}
