package room

import (
	"errors"
	"os"
	"sync"
	"sync/atomic"

	"go.etcd.io/etcd/client/pkg/v3/fileutil"
)

// Ballast is a file that holds room which no other program can take, until its
// owner needs it. It is safe for concurrent use. A nil one holds nothing.
type Ballast struct {
	path string
	mu   sync.Mutex
	size atomic.Uint64
}

// OpenBallast takes over the file at path, if there is one. It creates nothing.
func OpenBallast(path string) *Ballast {
	b := &Ballast{path: path}
	if info, err := os.Stat(path); err == nil {
		b.size.Store(uint64(info.Size()))
	}
	return b
}

// Size returns how many bytes the ballast holds. It never waits for the disk.
func (b *Ballast) Size() uint64 {
	if b == nil {
		return 0
	}
	return b.size.Load()
}

// Resize makes the ballast hold so many bytes. After an error it holds no more than before.
func (b *Ballast) Resize(size uint64) error { return b.change(func(uint64) uint64 { return size }) }

// Release gives so many bytes back to the disk, or all that are left.
func (b *Ballast) Release(bytes uint64) error {
	return b.change(func(size uint64) uint64 { return Less(size, bytes) })
}

func (b *Ballast) change(sizeFor func(old uint64) uint64) error {
	if b == nil {
		return nil
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	old := b.size.Load()
	size := sizeFor(old)
	if size == old {
		return nil
	}
	f, err := os.OpenFile(b.path, os.O_WRONLY|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	if size > old {
		err = fileutil.Preallocate(f, int64(size), true)
	}
	if err != nil {
		size = old // a failed allocation keeps the blocks that it got
	}
	b.size.Store(size)
	err = errors.Join(err, f.Truncate(int64(size)))
	if size <= old {
		err = errors.Join(err, f.Sync()) // freed blocks can be used only once that is on the disk
	}
	return errors.Join(err, f.Close())
}
