// Package nowait makes the system calls that cannot block without telling Go's scheduler.
//
// An ordinary one wakes the runtime's monitor thread, which then polls every
// 20 µs until the process is idle again. On a node that sleeps between small
// calls, that costs a tenth of its time. Only Linux is spared it, and not under the
// race detector, which must see what a system call reads and writes.
package nowait

import (
	"context"
	"net"

	"google.golang.org/grpc/credentials"
)

// Gatherer is a connection that writes many buffers in one system call.
type Gatherer interface {
	WriteAll(buffers [][]byte) error
}

// Dialing returns a gRPC client's credentials, on connections from [Conn].
func Dialing(inner credentials.TransportCredentials) credentials.TransportCredentials {
	return dialing{inner}
}

type dialing struct {
	credentials.TransportCredentials
}

func (d dialing) Clone() credentials.TransportCredentials {
	return dialing{d.TransportCredentials.Clone()}
}

func (d dialing) ClientHandshake(ctx context.Context, authority string, socket net.Conn) (net.Conn, credentials.AuthInfo, error) {
	return d.TransportCredentials.ClientHandshake(ctx, authority, Conn(socket))
}
