// Package stack prepares a new goroutine for a call to another process.
package stack

// Grow takes the stack that such a call needs. Growing on the way would copy
// it several times, each time with more frames to walk.
//
//go:noinline
func Grow() {
	var frame [16 << 10]byte
	use(frame[:])
}

//go:noinline
func use([]byte) {}
