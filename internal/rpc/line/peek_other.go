//go:build !unix

package line

import (
	"errors"
	"net"
)

// Without a way to peek, all calls go by gRPC.
const supported = false

func peek(*net.TCPConn, bool) ([]byte, error) { return nil, errors.ErrUnsupported }

func quiet(*net.TCPConn) bool { return false }
