// Package diskspace measures file systems.
package diskspace

import (
	"io/fs"
	"syscall"
)

// Space is a file system's size, and what an ordinary user may still write to it.
type Space struct{ Total, Free uint64 }

// Of measures the file system that holds path.
func Of(path string) (Space, error) {
	var stat syscall.Statfs_t
	if err := syscall.Statfs(path, &stat); err != nil {
		return Space{}, &fs.PathError{Op: "statfs", Path: path, Err: err}
	}
	return Space{Total: stat.Blocks * uint64(stat.Bsize), Free: stat.Bavail * uint64(stat.Bsize)}, nil
}
