package host

import (
	"syscall"
	"testing"
)

func TestBlocksAreCountedInFragments(t *testing.T) {
	virtiofs := syscall.Statfs_t{Bsize: 1 << 20, Frsize: 4096, Blocks: 1000, Bavail: 10}
	if got, want := spaceIn(&virtiofs), (Space{Total: 4096_000, Free: 40960}); got != want {
		t.Errorf("got %+v, want %+v", got, want)
	}
}
