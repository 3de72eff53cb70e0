//go:build !(linux && (amd64 || arm64)) || race

package nowait

import (
	"net"
	"os"
)

// Conn returns c.
func Conn(c net.Conn) net.Conn { return c }

// ReadAt is f.ReadAt.
func ReadAt(f *os.File, p []byte, offset int64) (int, error) { return f.ReadAt(p, offset) }
