//go:build linux

package faultnet

import (
	"encoding/binary"
	"fmt"
	"maps"
	"net"
	"os"

	"golang.org/x/sys/unix"
)

// dialler finds the host at the other end of a connection. All dial from the
// same IP address, so it looks for the process that has the socket. It returns
// "" if that has been closed.
func (n *Network) dialler(c net.Conn) string {
	inode, err := socketInode(c.RemoteAddr().(*net.TCPAddr), c.LocalAddr().(*net.TCPAddr))
	if err != nil {
		n.t.Errorf("asking the kernel who dialled: %v", err)
	}
	if inode == 0 {
		return ""
	}
	n.mu.Lock()
	processes := maps.Clone(n.processes)
	n.mu.Unlock()
	for host, pid := range processes {
		dir := fmt.Sprintf("/proc/%d/fd/", pid)
		files, _ := os.ReadDir(dir) // a process that has ended has none
		for _, file := range files {
			if link, _ := os.Readlink(dir + file.Name()); link == fmt.Sprintf("socket:[%d]", inode) {
				return host
			}
		}
	}
	return ""
}

// socketInode returns 0 if the socket has been closed. It asks by sock_diag(7),
// since reading /proc/net/tcp takes long and can miss a socket on a busy machine.
func socketInode(local, remote *net.TCPAddr) (uint32, error) {
	const (
		header      = unix.SizeofNlMsghdr
		requestSize = header + 56 // inet_diag_req_v2
		inodeOffset = header + 68 // in inet_diag_msg
	)
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, unix.NETLINK_SOCK_DIAG)
	if err != nil {
		return 0, err
	}
	defer func() { _ = unix.Close(fd) }() // it holds nothing

	message := make([]byte, 1024)
	binary.NativeEndian.PutUint32(message, requestSize)
	binary.NativeEndian.PutUint16(message[4:], unix.SOCK_DIAG_BY_FAMILY)
	binary.NativeEndian.PutUint16(message[6:], unix.NLM_F_REQUEST)
	request := message[header:]
	request[0], request[1] = unix.AF_INET, unix.IPPROTO_TCP
	binary.BigEndian.PutUint16(request[8:], uint16(local.Port))
	binary.BigEndian.PutUint16(request[10:], uint16(remote.Port))
	copy(request[12:], local.IP.To4())
	copy(request[28:], remote.IP.To4())
	binary.NativeEndian.PutUint64(request[48:], ^uint64(0)) // any cookie
	if _, err := unix.Write(fd, message[:requestSize]); err != nil {
		return 0, err
	}
	if _, err := unix.Read(fd, message); err != nil {
		return 0, err
	}
	if binary.NativeEndian.Uint16(message[4:]) == unix.NLMSG_ERROR {
		return 0, nil
	}
	return binary.NativeEndian.Uint32(message[inodeOffset:]), nil
}
