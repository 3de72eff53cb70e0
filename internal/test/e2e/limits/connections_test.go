package limits

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"net/http"
	"os"
	"slices"
	"testing"
	"time"

	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"
	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc/health/grpc_health_v1"

	"github.com/placer/placer/internal/node"
	"github.com/placer/placer/internal/rpc/limit"
	"github.com/placer/placer/internal/rpc/peerpb"
	"github.com/placer/placer/internal/test/testcluster"
	v1 "github.com/placer/placer/proto/placer/v1"
)

// socket is closed by the node long before any of the node's own time-outs, or the test fails.
func (r rig) socket(addr string) net.Conn {
	conn, err := new(net.Dialer).DialContext(r.ctx, "tcp", addr)
	r.check(err)
	r.Cleanup(func() { _ = conn.Close() })
	r.check(conn.SetDeadline(time.Now().Add(9 * time.Second)))
	return conn
}

// awaitClosed waits until the node has closed all but kept of some sockets.
func (r rig) awaitClosed(sockets []net.Conn, kept int) {
	r.Helper()
	ends := make(chan error, len(sockets))
	for _, conn := range sockets {
		go func() {
			_, err := io.Copy(io.Discard, conn)
			ends <- err
		}()
	}
	for closed := range len(sockets) - kept {
		if err := <-ends; errors.Is(err, os.ErrDeadlineExceeded) {
			r.Fatalf("the node closed %d of %d connections, and may keep %d", closed, len(sockets), kept)
		}
	}
}

// begin opens calls on a connection of their own, and sends each a part of a request of 4 MiB.
func (r rig) begin(addr, method string, calls, part int, header ...string) (net.Conn, *http2.Framer) {
	conn := r.socket(addr)
	framer := http2.NewFramer(conn, conn)
	_, err := io.WriteString(conn, http2.ClientPreface)
	r.check(errors.Join(err, framer.WriteSettings()))
	for i := range uint32(calls) {
		var block bytes.Buffer
		encoder := hpack.NewEncoder(&block)
		for pair := range slices.Chunk(append([]string{":method", "POST", ":scheme", "http", ":authority", addr, ":path", method, "content-type", "application/grpc"}, header...), 2) {
			r.check(encoder.WriteField(hpack.HeaderField{Name: pair[0], Value: pair[1], Sensitive: true}))
		}
		// The node may close the connection at any point.
		_ = framer.WriteHeaders(http2.HeadersFrameParam{StreamID: 2*i + 1, BlockFragment: block.Bytes(), EndHeaders: true})
		for data := range slices.Chunk(append(binary.BigEndian.AppendUint32([]byte{0}, 4<<20), make([]byte, part)...), 16<<10) {
			_ = framer.WriteData(2*i+1, false, data)
		}
	}
	return conn, framer
}

// answersPing waits until the node has read all that was sent.
func answersPing(framer *http2.Framer) error {
	err := framer.WritePing(false, [8]byte{})
	for err == nil {
		var frame http2.Frame
		if frame, err = framer.ReadFrame(); err == nil && frame.Header().Type == http2.FramePing && frame.Header().Flags.Has(http2.FlagPingAck) {
			break
		}
	}
	return err
}

func TestSlowClientsCannotHoldANode(t *testing.T) {
	const connections, callsEach = 8, 16
	c := testcluster.Start(t, 1, node.Config{Partitions: 2, Connections: limit.Connections{Connections: connections, CallsEach: callsEach}})
	node := c.Nodes[0]
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	r := rig{T: t, ctx: ctx}

	// Another node's link, once the node has seen a call on it, is the quietest connection from here on.
	_, link := r.begin(node.Addr(), peerpb.Holder_Audit_FullMethodName, 1, 0, "placer-cluster", node.Backend().Registry.View().ID)
	r.check(link.WriteData(1, true, nil))
	for ended := false; !ended; {
		frame, err := link.ReadFrame()
		r.check(err)
		ended = frame.Header().Type == http2.FrameHeaders
	}

	for _, addr := range []string{node.Addr(), node.HTTPAddr()} {
		var silent []net.Conn
		for range 4 * connections {
			silent = append(silent, r.socket(addr))
		}
		r.awaitClosed(silent, connections)
	}
	_, err := grpc_health_v1.NewHealthClient(r.dial(node.Addr())).Check(ctx, new(grpc_health_v1.HealthCheckRequest))
	r.check(err)
	probe, err := (&http.Client{Transport: &http.Transport{DisableKeepAlives: true}}).Get("http://" + node.HTTPAddr() + "/readyz")
	r.check(err)
	if r.check(probe.Body.Close()); probe.StatusCode != http.StatusOK {
		t.Errorf("the probe gave %s", probe.Status)
	}

	// These calls need no credentials, and the gate does not count them. Only the limit for each connection does.
	for _, method := range []string{v1.PlacerService_GetCluster_FullMethodName, grpc_health_v1.Health_Check_FullMethodName} {
		const extra = 3
		_, framer := r.begin(node.Addr(), method, callsEach+extra, 1<<10)
		for refused := uint32(0); refused < extra; {
			frame, err := framer.ReadFrame()
			r.check(err)
			if reset, is := frame.(*http2.RSTStreamFrame); is {
				if want := 2*(callsEach+refused) + 1; reset.ErrCode != http2.ErrCodeRefusedStream || reset.StreamID != want {
					t.Fatalf("%s: got %v with %v, want stream %d refused", method, reset, reset.ErrCode, want)
				}
				refused++
			}
		}
	}
	r.check(answersPing(link))

	// A client queues the calls that are over that limit.
	user := v1.NewPlacerServiceClient(r.dial(node.Addr()))
	_, keys := objects("k", 400)
	var callers errgroup.Group
	for range 10 * callsEach {
		callers.Go(func() error {
			_, err := user.Locate(ctx, &v1.LocateRequest{Keys: keys})
			return err
		})
	}
	r.check(callers.Wait())
}
