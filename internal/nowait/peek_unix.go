//go:build unix && (!(linux && (amd64 || arm64)) || race)

package nowait

import "syscall"

// Peek fills p from a non-blocking socket, and leaves the bytes there.
func Peek(fd uintptr, p []byte) (int, error) {
	n, _, err := syscall.Recvfrom(int(fd), p, syscall.MSG_PEEK)
	return n, err
}
