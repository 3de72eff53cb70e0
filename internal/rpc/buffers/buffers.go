// Package buffers lends out memory for objects' bytes. A new buffer costs more
// than a copy into it: it is cleared, it is in no cache, and it must be collected.
package buffers

import (
	"math/bits"
	"sync"
)

const (
	// Smaller buffers are cheap to make.
	smallest = 1 << 10
	// There are this many sizes from one power of two to the next, so a buffer wastes a fifth at most.
	stepBits = 2
)

var pools [bits.UintSize << stepBits]sync.Pool

// class returns the least size that holds n bytes, and its pool.
func class(n int) (size int, pool *sync.Pool) {
	shift := bits.Len(uint(n-1)) - stepBits - 1
	steps := (n-1)>>shift + 1
	return steps << shift, &pools[shift<<stepBits+steps]
}

// Take returns n bytes that may hold anything. The caller must fill them before others see them.
func Take(n int) []byte {
	if n < smallest {
		return make([]byte, n)
	}
	size, pool := class(n)
	if buffer, reused := pool.Get().(*[]byte); reused {
		return (*buffer)[:n]
	}
	return make([]byte, n, size)
}

// Give takes back any slice, to its full capacity, that nothing else refers to.
// Keeping one instead is always safe.
func Give(buffer []byte) {
	if cap(buffer) < smallest {
		return
	}
	if size, pool := class(cap(buffer)); size == cap(buffer) {
		pool.Put(&buffer)
	}
}
