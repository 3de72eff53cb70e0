//go:build !race

package buffers

func spoil([]byte) {}
