//go:build unix

package line

import (
	"errors"
	"net"
	"syscall"
)

const supported = true

// peek looks at the next byte without taking it. If there is none yet, it waits or returns EAGAIN.
func peek(socket *net.TCPConn, wait bool) (next []byte, err error) {
	raw, err := socket.SyscallConn()
	if err != nil {
		return nil, err
	}
	next = make([]byte, 1)
	var n int
	var peekErr error
	try := func(fd uintptr) (done bool) {
		for again := true; again; again = errors.Is(peekErr, syscall.EINTR) {
			n, _, peekErr = syscall.Recvfrom(int(fd), next, syscall.MSG_PEEK)
		}
		return !errors.Is(peekErr, syscall.EAGAIN)
	}
	if wait {
		err = raw.Read(try)
	} else {
		err = raw.Control(func(fd uintptr) { try(fd) }) // which heeds no deadline
	}
	return next[:max(n, 0)], errors.Join(err, peekErr)
}

// quiet reports whether a socket is open, with nothing to read.
func quiet(socket *net.TCPConn) bool {
	_, err := peek(socket, false)
	return errors.Is(err, syscall.EAGAIN)
}
