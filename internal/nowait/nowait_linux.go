//go:build (amd64 || arm64) && !race

package nowait

import (
	"io"
	"net"
	"os"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// mostVectors is the kernel's limit for one call.
const mostVectors = 1024

// Conn returns a TCP connection as a [Gatherer], and any other as it is.
func Conn(c net.Conn) net.Conn {
	if socket, isTCP := c.(*net.TCPConn); isTCP {
		if raw, err := socket.SyscallConn(); err == nil {
			return &conn{c, raw}
		}
	}
	return c
}

// conn's socket is non-blocking, as all of package net's are. The waiting is left to that package.
type conn struct {
	net.Conn
	raw syscall.RawConn
}

func (c *conn) Read(p []byte) (int, error) {
	if len(p) == 0 {
		return 0, nil
	}
	var n uintptr
	var errno syscall.Errno
	err := c.raw.Read(func(fd uintptr) (done bool) {
		for errno = syscall.EINTR; errno == syscall.EINTR; {
			n, _, errno = syscall.RawSyscall(syscall.SYS_READ, fd, uintptr(unsafe.Pointer(&p[0])), uintptr(len(p)))
		}
		return errno != syscall.EAGAIN
	})
	switch {
	case err != nil:
		return 0, err
	case errno != 0:
		return 0, c.failure("read", errno)
	case n == 0:
		return 0, io.EOF
	}
	return int(n), nil
}

func (c *conn) Write(p []byte) (int, error) { return c.write([][]byte{p}) }

func (c *conn) WriteAll(buffers [][]byte) error {
	_, err := c.write(buffers)
	return err
}

func (c *conn) write(buffers [][]byte) (written int, err error) {
	left := make([]syscall.Iovec, 0, len(buffers))
	for _, p := range buffers {
		if len(p) > 0 {
			left = append(left, syscall.Iovec{Base: &p[0], Len: uint64(len(p))})
		}
	}
	var errno syscall.Errno
	err = c.raw.Write(func(fd uintptr) (done bool) {
		for errno = 0; len(left) > 0 && (errno == 0 || errno == syscall.EINTR); {
			var n uintptr
			if n, _, errno = syscall.RawSyscall(syscall.SYS_WRITEV, fd, uintptr(unsafe.Pointer(&left[0])), uintptr(min(len(left), mostVectors))); errno == 0 {
				written, left = written+int(n), skip(left, uint64(n))
			}
		}
		return errno != syscall.EAGAIN
	})
	if err == nil && errno != 0 {
		err = c.failure("write", errno)
	}
	return written, err
}

func skip(vectors []syscall.Iovec, n uint64) []syscall.Iovec {
	for len(vectors) > 0 && n >= vectors[0].Len {
		vectors, n = vectors[1:], n-vectors[0].Len
	}
	if n > 0 {
		vectors[0] = syscall.Iovec{Base: (*byte)(unsafe.Add(unsafe.Pointer(vectors[0].Base), n)), Len: vectors[0].Len - n}
	}
	return vectors
}

func (c *conn) failure(op string, errno syscall.Errno) error {
	return &net.OpError{Op: op, Net: "tcp", Source: c.LocalAddr(), Addr: c.RemoteAddr(), Err: os.NewSyscallError(op, errno)}
}

// ReadAt is f.ReadAt. It takes what the page cache has, and then waits for the rest in the usual way.
func ReadAt(f *os.File, p []byte, offset int64) (int, error) {
	cached := 0
	if raw, err := f.SyscallConn(); err == nil && len(p) > 0 && offset >= 0 {
		_ = raw.Control(func(fd uintptr) { // the usual way meets any error again
			vector := syscall.Iovec{Base: &p[0], Len: uint64(len(p))}
			if n, _, errno := syscall.RawSyscall6(unix.SYS_PREADV2, fd, uintptr(unsafe.Pointer(&vector)), 1, uintptr(offset), 0, unix.RWF_NOWAIT); errno == 0 {
				cached = int(n)
			}
		})
	}
	n, err := f.ReadAt(p[cached:], offset+int64(cached))
	return cached + n, err
}

// Peek fills p from a non-blocking socket, and leaves the bytes there.
func Peek(fd uintptr, p []byte) (int, error) {
	n, _, errno := syscall.RawSyscall6(syscall.SYS_RECVFROM, fd, uintptr(unsafe.Pointer(&p[0])), uintptr(len(p)), syscall.MSG_PEEK, 0, 0)
	if errno != 0 {
		return 0, errno
	}
	return int(n), nil
}
