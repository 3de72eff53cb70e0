// Package attached is a node's use of the store that a user has attached to it. It adds to
// a driver what a plain server lacks: a marker that says whose store it is (marker.go), a watch on
// its health and age (probe.go), verified writes (write.go), and a memory of the writes that may yet arrive (unanswered.go).
//
// It knows nothing of the directory. Package objects decides what to write and to delete.
package attached

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"iter"
	"sync"

	"github.com/placer/placer/internal/format/storepath"
	"github.com/placer/placer/internal/objects/disk"
	"github.com/placer/placer/internal/objects/store"
)

// Store is an attached store. It is safe for concurrent use.
//
// Its methods take the names of files. They fail with [disk.ErrMissing] only if the marker is
// there as well, so a store that is unmounted or swapped never passes for one that has lost a file.
type Store struct {
	Template *storepath.Template
	// Unanswered has the writes that may yet arrive.
	Unanswered *Unanswered

	driver store.Store
	marker markerWatch
	probes probes
	turns  turns
	// closing ends the requests that outlive their callers.
	closing context.Context
	cancel  context.CancelFunc
}

// New returns a store that takes no writes until [Store.Claim] or [Store.Probe] has seen its marker.
// It keeps its notes of unanswered writes in dataDir.
func New(driver store.Store, template *storepath.Template, dataDir string) (*Store, error) {
	unanswered, err := openUnanswered(dataDir)
	if err != nil {
		return nil, err
	}
	s := &Store{Template: template, Unanswered: unanswered, driver: driver}
	s.closing, s.cancel = context.WithCancel(context.Background())
	return s, nil
}

// URL is where the files are.
func (s *Store) URL() string { return s.driver.URL() }

// Abandon gives up the writes, deletes and probes that are under way, and fails all later ones.
func (s *Store) Abandon() { s.cancel() }

// Close is [Store.Abandon] that also ends the connections.
func (s *Store) Close() error {
	s.Abandon()
	return s.driver.Close()
}

// Content is what a file should hold.
type Content struct {
	Size uint64
	// SHA256 is empty if it is not known.
	SHA256 []byte
}

func (c Content) checkSize(size uint64) error {
	if size != c.Size {
		return fmt.Errorf("%w: its file has %d bytes, and not %d", disk.ErrDamaged, size, c.Size)
	}
	return nil
}

func (c Content) checkSum(sum []byte) error {
	if len(c.SHA256) > 0 && !bytes.Equal(sum, c.SHA256) {
		return fmt.Errorf("%w: its file has another SHA-256", disk.ErrDamaged)
	}
	return nil
}

// orMissing turns the driver's "no such file" into [disk.ErrMissing], if the store is still this node's.
func (s *Store) orMissing(ctx context.Context, err error) error {
	if !errors.Is(err, store.ErrNotExist) {
		return err
	}
	if err := s.CheckMarker(ctx); err != nil {
		return err
	}
	return disk.ErrMissing
}

// Size returns a file's.
func (s *Store) Size(ctx context.Context, name string) (uint64, error) {
	size, err := s.driver.Stat(ctx, name)
	return size, s.orMissing(ctx, err)
}

// Check fails with [disk.ErrMissing] or [disk.ErrDamaged] unless a file has the right size.
func (s *Store) Check(ctx context.Context, name string, want Content) error {
	size, err := s.Size(ctx, name)
	if err != nil {
		return err
	}
	return want.checkSize(size)
}

// Verify is [Store.Check] that also reads the file, and returns its SHA-256.
func (s *Store) Verify(ctx context.Context, name string, want Content) ([]byte, error) {
	sum, err := s.verify(ctx, name, want)
	return sum, s.orMissing(ctx, err)
}

var buffers = sync.Pool{New: func() any { return new([128 << 10]byte) }}

func (s *Store) verify(ctx context.Context, name string, want Content) ([]byte, error) {
	hash := sha256.New()
	if err := s.readInto(ctx, name, want, hash); err != nil {
		return nil, err
	}
	sum := hash.Sum(nil)
	return sum, want.checkSum(sum)
}

// readInto gives a hash all of a file, if that has the right size.
func (s *Store) readInto(ctx context.Context, name string, want Content, hash io.Writer) error {
	body, size, err := s.driver.Get(ctx, name, 0, 0)
	if err != nil {
		return err
	}
	defer func() { _ = body.Close() }() // it was only read
	if err := want.checkSize(size); err != nil {
		return err
	}
	buffer := buffers.Get().(*[128 << 10]byte)
	defer buffers.Put(buffer)
	_, err = io.CopyBuffer(hash, body, buffer[:])
	return err
}

// Read returns a range of a file, which is checked as far as that range allows.
func (s *Store) Read(ctx context.Context, name string, want Content, offset, length uint64) ([]byte, error) {
	if err := s.marker.usable(); err != nil {
		return nil, err
	}
	body, size, err := s.driver.Get(ctx, name, offset, length)
	if err != nil {
		return nil, s.orMissing(ctx, err)
	}
	defer func() { _ = body.Close() }() // it was only read
	if err := want.checkSize(size); err != nil {
		return nil, err
	}
	data := make([]byte, length)
	if _, err := io.ReadFull(body, data); err != nil {
		return nil, err
	}
	if length == size && len(want.SHA256) > 0 {
		sum := sha256.Sum256(data)
		return data, want.checkSum(sum[:])
	}
	return data, nil
}

// List yields the files under a folder; see [store.Store].
func (s *Store) List(ctx context.Context, folder string) iter.Seq2[store.File, error] {
	return s.driver.List(ctx, folder)
}
