//go:build race

package buffers

// spoil lets the race detector, and tests, see a buffer that is used after it was given back.
func spoil(buffer []byte) { clear(buffer) }
