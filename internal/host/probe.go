package host

import (
	"errors"
	"os"
	"slices"
	"syscall"
	"time"
)

// notTheDisksFault are the errors of a disk that is only full, and those that come from the process's limits or rights.
var notTheDisksFault = []error{syscall.ENOSPC, syscall.EDQUOT, syscall.EMFILE, syscall.ENFILE, syscall.ENOMEM, syscall.EPERM, syscall.EACCES}

// Probe sets a file's time and syncs it, to learn whether its disk still writes. That
// changes no content. It returns the disk's free bytes.
func Probe(path string) (free uint64, err error) {
	err = touch(path)
	if err != nil && !slices.ContainsFunc(notTheDisksFault, func(harmless error) bool { return errors.Is(err, harmless) }) {
		return 0, err
	}
	space, err := SpaceOf(path)
	return space.Free, err
}

func touch(path string) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	if err = os.Chtimes(path, time.Time{}, time.Now()); err == nil {
		err = file.Sync()
	}
	return errors.Join(err, file.Close())
}
