package host

import (
	"errors"
	"os"
	"syscall"
	"time"
)

// Touch sets a file's time and syncs it, to learn whether its disk still writes. That
// changes no content, and a disk that is only full counts as working.
func Touch(path string) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	if err = os.Chtimes(path, time.Time{}, time.Now()); err == nil {
		err = file.Sync()
	}
	if errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) {
		err = nil
	}
	return errors.Join(err, file.Close())
}
