package dir

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/placer/placer/internal/objects/store"
)

var (
	errNoFolder = fmt.Errorf("%w: a file or a link is where it needs a folder", store.ErrBadName)
	errFolder   = fmt.Errorf("%w: a folder has that name", store.ErrBadName)
)

// descend opens a folder, which is "" or ends with a slash. It calls prepare, if there is one, before each step down.
func descend(top *os.Root, folder string, prepare func(parent *os.Root, name string) error) (*os.Root, error) {
	current, err := top.OpenRoot(".")
	for err == nil && folder != "" {
		var name string
		name, folder, _ = strings.Cut(folder, "/")
		parent := current
		if prepare != nil {
			err = prepare(parent, name)
		}
		if err == nil {
			current, err = openFolder(parent, name)
		}
		release(parent)
	}
	return current, err
}

// openFolder refuses even a link that stays inside the store, since two names would then share a file.
func openFolder(parent *os.Root, name string) (*os.Root, error) {
	info, err := parent.Lstat(name)
	if err != nil {
		return nil, err
	}
	if !info.IsDir() {
		return nil, errNoFolder
	}
	return parent.OpenRoot(name)
}

// makeFolder makes a folder durably, unless something has its name.
func (s *Store) makeFolder(parent *os.Root, name string) error {
	_, err := parent.Lstat(name)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		s.unsynced.Add(1)
		defer s.unsynced.Add(-1)
		if err := parent.Mkdir(name, 0o777); err != nil && !errors.Is(err, fs.ErrExist) {
			return err
		}
		return syncFolder(parent)
	case err == nil && s.unsynced.Load() > 0: // another Put may have made it a moment ago
		return syncFolder(parent)
	}
	return err
}

func syncFolder(folder *os.Root) error {
	file, err := folder.Open(".")
	if err != nil {
		return err
	}
	defer release(file)
	// Some network file systems cannot sync a folder.
	if err := file.Sync(); !errors.Is(err, syscall.EINVAL) && !errors.Is(err, errors.ErrUnsupported) {
		return err
	}
	return nil
}

// removeIfEmpty removes a folder that has only empty folders in it, as deletes leave them behind.
func removeIfEmpty(parent *os.Root, name string) error {
	folder, err := openFolder(parent, name)
	if err != nil {
		return err
	}
	defer release(folder)
	entries, err := fs.ReadDir(folder.FS(), ".")
	if err != nil {
		return err
	}
	for _, entry := range entries {
		if !entry.IsDir() {
			return errFolder
		}
	}
	for _, entry := range entries {
		if err := removeIfEmpty(folder, entry.Name()); err != nil {
			return err
		}
	}
	if err = unlink(parent, name, unix.AT_REMOVEDIR); errors.Is(err, syscall.ENOTEMPTY) {
		return errFolder
	}
	return err
}

// unlink removes a file, or with AT_REMOVEDIR an empty folder. [os.Root.Remove] would take either for the other.
func unlink(folder *os.Root, name string, flags int) error {
	file, err := folder.Open(".")
	if err != nil {
		return err
	}
	defer release(file)
	for {
		if err := unix.Unlinkat(int(file.Fd()), name, flags); !errors.Is(err, syscall.EINTR) {
			return err
		}
	}
}
