package rpc

import (
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
)

// ConnectTimeout is how long any connection may take to open, with its look-up and handshakes. An attempt
// that is cut short starts from nothing, so it must be ample: one dead name server costs 5 seconds.
const ConnectTimeout = 10 * time.Second

// QuickReconnect replaces gRPC's backoff, which would leave a restarted server
// unused for up to two minutes.
func QuickReconnect() grpc.DialOption {
	return grpc.WithConnectParams(grpc.ConnectParams{
		Backoff:           backoff.Config{BaseDelay: 50 * time.Millisecond, Multiplier: 1.6, Jitter: 0.2, MaxDelay: time.Second},
		MinConnectTimeout: ConnectTimeout,
	})
}
