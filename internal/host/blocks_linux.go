package host

import (
	"cmp"
	"syscall"
)

// blockSize is the unit of a file system's counts. Bsize is only the best size for a transfer.
func blockSize(stat *syscall.Statfs_t) uint64 { return uint64(cmp.Or(stat.Frsize, stat.Bsize)) }
