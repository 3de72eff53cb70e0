//go:build unix && long

package ownetcd

import (
	"fmt"
	"io"
	"net"
	"testing"
	"time"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/test/testcluster"
	"github.com/placer/placer/internal/test/testproc"
	"github.com/placer/placer/internal/wait"
)

// opening is more than 2.5 seconds, so that it also passes a limit of 3.
const opening = 3500 * time.Millisecond

// slowToOpen returns an address that leads to target. Connections take long to open, and datagrams pass at once.
func slowToOpen(t *testing.T, target string) string {
	addr := testproc.FreeAddr(t)
	listener, socket := testproc.Must(net.Listen("tcp", addr)), testproc.Must(net.ListenPacket("udp", addr))
	t.Cleanup(func() { _, _ = listener.Close(), socket.Close() })
	go func() {
		for c, err := listener.Accept(); err == nil; c, err = listener.Accept() {
			go relay(t, c, target)
		}
	}()
	go func() {
		to, buffer := testproc.Must(net.ResolveUDPAddr("udp", target)), make([]byte, 64<<10)
		for size, _, err := socket.ReadFrom(buffer); err == nil; size, _, err = socket.ReadFrom(buffer) {
			_, _ = socket.WriteTo(buffer[:size], to)
		}
	}()
	return addr
}

func relay(t *testing.T, c net.Conn, target string) {
	defer func() { _ = c.Close() }()
	if !wait.Sleep(t.Context(), opening) {
		return
	}
	upstream, err := net.Dial("tcp", target)
	if err != nil {
		return
	}
	go func() {
		_, _ = io.Copy(upstream, c)
		_ = upstream.Close()
	}()
	_, _ = io.Copy(c, upstream)
}

func TestNodesJoinAndServeWhenEveryConnectionIsSlowToOpen(t *testing.T) {
	t.Parallel()
	m, _ := startEtcd(t, "")
	url := "http://" + slowToOpen(t, m.Addr)
	var nodes []*testproc.Node
	for i := range 2 {
		n := testproc.NewNode(t, fmt.Sprint("node", i+1), "--etcd="+url, "--replicas=2")
		n.Flags = append(n.Flags, "--advertise-listen="+slowToOpen(t, n.Addr), "--advertise-gossip="+slowToOpen(t, n.GossipAddr))
		n.Start()
		nodes = append(nodes, n)
	}
	for _, n := range nodes {
		n.AwaitReady()
		n.AwaitSeeing(nodes)
	}
	c := testcluster.Dial(t, slowToOpen(t, nodes[0].Addr))
	puts := 0
	nodes[0].Await(func() error { // until the nodes have connected, a put may settle for one copy
		puts++
		key := fmt.Sprint("key", puts)
		testproc.Must(c.PutBatch(t.Context(), "managed", []client.Blob{{Key: key, Data: []byte("bytes of " + key)}}))
		if !nodes[1].Holds([]byte("bytes of " + key)) {
			return fmt.Errorf("%s has not reached the other node", key)
		}
		return nil
	})
}
