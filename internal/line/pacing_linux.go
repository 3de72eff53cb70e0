package line

import (
	"net"
	"strings"

	"golang.org/x/sys/unix"
)

// stopPacing takes a loopback connection off BBR, which would spread each batch
// over timers to spare a network that is not there. Reno is always allowed.
func stopPacing(socket net.Conn) {
	tcp, isTCP := socket.(*net.TCPConn)
	if !isTCP {
		return
	}
	remote, _ := tcp.RemoteAddr().(*net.TCPAddr)
	raw, err := tcp.SyscallConn()
	if err != nil || remote == nil || !remote.IP.IsLoopback() {
		return
	}
	// A failure costs only some speed.
	_ = raw.Control(func(fd uintptr) {
		if current, _ := unix.GetsockoptString(int(fd), unix.IPPROTO_TCP, unix.TCP_CONGESTION); strings.HasPrefix(current, "bbr") {
			_ = unix.SetsockoptString(int(fd), unix.IPPROTO_TCP, unix.TCP_CONGESTION, "reno")
		}
	})
}
