//go:build !linux

package host

import "syscall"

// blockSize is the unit of a file system's counts.
func blockSize(stat *syscall.Statfs_t) uint64 { return uint64(stat.Bsize) }
