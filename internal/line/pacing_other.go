//go:build !linux

package line

import "net"

func stopPacing(net.Conn) {}
