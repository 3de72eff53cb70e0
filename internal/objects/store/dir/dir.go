// Package dir is the store that is a folder on this machine. A file appears whole or not at all, and
// is synced before Put returns. Only regular files count, and no symbolic link below the top is followed.
package dir

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/placer/placer/internal/host"
	"github.com/placer/placer/internal/objects/store"
	"github.com/placer/placer/internal/objects/store/stream"
)

// Store is a [store.Store]. It keeps nothing open between calls, so its disk can be unmounted.
type Store struct {
	// top ends with a slash.
	top string
	// mountPoint is set once the top has been seen to be one.
	mountPoint atomic.Bool
	// abandoned counts the calls that were given up, and still wait for the file system.
	abandoned atomic.Int32
	// unsynced counts the folders that are being made, and are not durable yet.
	unsynced atomic.Int32
	cleanUp  sync.Once
}

// New returns the store in a folder, whose path is absolute. It never makes that folder.
func New(top string) *Store { return &Store{top: strings.TrimSuffix(top, "/") + "/"} }

// URL implements [store.Store].
func (s *Store) URL() string { return (&url.URL{Scheme: "file", Path: s.top}).String() }

// Close implements [store.Store].
func (s *Store) Close() error { return nil }

// Space implements [store.Store].
func (s *Store) Space(ctx context.Context) (store.Space, error) {
	return inTop(ctx, s, func(context.Context, *stream.Watchdog, *os.Root) (store.Space, error) {
		space, err := host.SpaceOf(s.top)
		if err == nil && space.Total == 0 { // as some FUSE file systems say
			err = errors.ErrUnsupported
		}
		return store.Space(space), err
	})
}

func (s *Store) openTop() (*os.Root, error) {
	top, err := os.OpenRoot(s.top)
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR) {
		return nil, fmt.Errorf("%w: there is no folder %s", store.ErrRefused, s.top)
	}
	if err != nil {
		return nil, err
	}
	if err := s.checkMounted(top); err != nil {
		release(top)
		return nil, err
	}
	return top, nil
}

// checkMounted keeps the empty folder that an unmounted disk leaves from passing for an empty store.
func (s *Store) checkMounted(top *os.Root) error {
	inside, err := top.Stat(".")
	if err != nil {
		return err
	}
	outside, err := os.Stat(s.top + "..")
	if err != nil {
		return err
	}
	if inside.Sys().(*syscall.Stat_t).Dev != outside.Sys().(*syscall.Stat_t).Dev {
		s.mountPoint.Store(true)
	} else if s.mountPoint.Load() {
		return fmt.Errorf("%w: nothing is mounted at %s any more", store.ErrRefused, s.top)
	}
	return nil
}

// absent is given the error of a look-up. It returns nil if that shows that nothing has the name.
func (s *Store) absent(err error) error {
	if !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, errNoFolder) && !errors.Is(err, syscall.ENAMETOOLONG) {
		return err
	}
	top, err := s.openTop() // it may have gone since the call began
	if err == nil {
		release(top)
	}
	return err
}

// classify adds the kind of failure to an error of the file system.
func classify(err error) error {
	errno, _ := errors.AsType[syscall.Errno](err)
	switch errno {
	case syscall.ENOSPC, syscall.EDQUOT:
		return fmt.Errorf("%w: %w", store.ErrFull, errno)
	case syscall.EACCES, syscall.EPERM, syscall.EROFS, syscall.EFBIG, syscall.EXDEV:
		return fmt.Errorf("%w: %w", store.ErrRefused, err)
	case syscall.ENAMETOOLONG, syscall.EILSEQ:
		return fmt.Errorf("%w: %w", store.ErrBadName, errno)
	}
	return err
}

// release closes what has nothing left to write.
func release(c interface{ Close() error }) { _ = c.Close() }
