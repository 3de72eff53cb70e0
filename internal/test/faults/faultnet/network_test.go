//go:build linux

package faultnet

import (
	"io"
	"net"
	"os"
	"testing"
	"time"

	"github.com/placer/placer/internal/test/testproc"
)

func must[T io.Closer](t *testing.T) func(T, error) T {
	return func(c T, err error) T {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = c.Close() })
		return c
	}
}

func send(t *testing.T, c net.Conn, text string) {
	t.Helper()
	if _, err := c.Write([]byte(text)); err != nil {
		t.Fatal(err)
	}
}

// hear returns "" if nothing comes in time.
func hear(c net.Conn, within time.Duration) string {
	buffer := make([]byte, 64)
	_ = c.SetReadDeadline(time.Now().Add(within))
	n, _ := c.Read(buffer)
	return string(buffer[:n])
}

func TestAOneWayCutHoldsOneWay(t *testing.T) {
	n, addr := New(t, 1), testproc.FreeAddr(t)
	server := must[net.Listener](t)(net.Listen("tcp", "127.0.0.1:0"))
	n.Runs("a", os.Getpid())
	n.ProxyTCP(addr, "b", server.Addr().String(), Calls)
	n.Impose(Rule{From: "c", Traffic: All, Cut: true}, Rule{Traffic: Gossip, Cut: true})
	lift := n.Impose(Rule{From: "a", To: "b", Traffic: Calls, Cut: true})

	a := must[net.Conn](t)(net.Dial("tcp", addr))
	b := must[net.Conn](t)(server.Accept())
	send(t, a, "there")
	send(t, b, "back")
	if got := hear(a, time.Minute); got != "back" {
		t.Errorf("the open way brought %q", got)
	}
	if got := hear(b, 100*time.Millisecond); got != "" {
		t.Errorf("the cut way brought %q", got)
	}
	lift()
	if got := hear(b, time.Minute); got != "there" {
		t.Errorf("the healed way brought %q", got)
	}
}

func TestDatagramsAreCutBySender(t *testing.T) {
	n, addrs := New(t, 1), map[string]string{}
	sockets := map[string]net.PacketConn{}
	for _, host := range []string{"a", "b", "c"} {
		sockets[host], addrs[host] = must[net.PacketConn](t)(net.ListenPacket("udp", "127.0.0.1:0")), testproc.FreeAddr(t)
		n.ProxyUDP(addrs[host], host, sockets[host].LocalAddr().String(), Gossip)
	}
	n.Impose(Rule{From: "a", Traffic: Gossip, Cut: true})
	to, err := net.ResolveUDPAddr("udp", addrs["c"])
	if err != nil {
		t.Fatal(err)
	}
	for _, host := range []string{"a", "b"} {
		if _, err := sockets[host].WriteTo([]byte(host), to); err != nil {
			t.Fatal(err)
		}
	}
	c := sockets["c"].(net.Conn)
	if got := hear(c, time.Minute) + hear(c, 100*time.Millisecond); got != "b" {
		t.Errorf("c heard %q", got)
	}
}
