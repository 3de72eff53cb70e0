//go:build unix

package testproc

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"testing"
)

// These ports are below those that any system gives to port 0 and to outgoing connections.
const (
	firstPort = 20000
	portPairs = 6000
)

// FreeAddr returns a loopback address, free for TCP and UDP, which no other
// test in any process gets until this one ends. So a program can be restarted
// on it, and nobody else answers there in between.
//
// Ports come in pairs: whoever listens on the odd one may use the even one.
func FreeAddr(t testing.TB) string {
	t.Helper()
	forking.Lock()
	defer forking.Unlock()
	var err error
	for range 100 {
		port := firstPort + 2*rand.N(portPairs)
		var claim net.Listener
		if claim, err = net.Listen("tcp", loopback(port+1)); err != nil {
			continue
		}
		release := func() { _ = claim.Close() } // it took no connections
		if err = probe(loopback(port)); err == nil {
			t.Cleanup(release)
			return loopback(port)
		}
		release()
	}
	t.Fatalf("found no free port: %v", err)
	return ""
}

func loopback(port int) string { return fmt.Sprintf("127.0.0.1:%d", port) }

func probe(addr string) error {
	tcp, err := net.Listen("tcp", addr)
	if err != nil {
		return err
	}
	udp, err := net.ListenPacket("udp", addr)
	if err == nil {
		err = udp.Close()
	}
	return errors.Join(err, tcp.Close())
}
