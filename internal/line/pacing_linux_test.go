package line

import (
	"net"
	"testing"

	"golang.org/x/sys/unix"
)

func TestALoopbackLineIsNotPaced(t *testing.T) {
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	socket := must(net.Dial("tcp", listener.Addr().String()))
	t.Cleanup(func() { _, _ = socket.Close(), listener.Close() })
	control := must(socket.(*net.TCPConn).SyscallConn()).Control
	var err error
	if _ = control(func(fd uintptr) { err = unix.SetsockoptString(int(fd), unix.IPPROTO_TCP, unix.TCP_CONGESTION, "bbr") }); err != nil {
		t.Skip("BBR is not available:", err)
	}
	stopPacing(socket)
	var got string
	if _ = control(func(fd uintptr) { got, err = unix.GetsockoptString(int(fd), unix.IPPROTO_TCP, unix.TCP_CONGESTION) }); got != "reno" {
		t.Errorf("got %q, %v", got, err)
	}
}
