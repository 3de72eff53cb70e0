package disk

import (
	"errors"
	"syscall"

	"golang.org/x/sys/unix"
)

// WriteUncached goes through the cache after all where the file system insists.
func (f osFile) WriteUncached(p []byte) (int, error) {
	if f.setFlags(syscall.O_DIRECT) != nil {
		return f.Write(p)
	}
	n, err := f.Write(p)
	if err := f.setFlags(0); err != nil {
		return n, err
	}
	if errors.Is(err, syscall.EINVAL) {
		var more int
		more, err = f.Write(p[n:])
		n += more
	}
	return n, err
}

func (f osFile) setFlags(flags int) error {
	_, err := unix.FcntlInt(f.Fd(), unix.F_SETFL, flags)
	return err
}
