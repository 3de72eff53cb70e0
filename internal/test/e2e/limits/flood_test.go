//go:build linux

package limits

import (
	"context"
	"fmt"
	"os"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/rpc"
	"github.com/placer/placer/internal/test/testproc"
)

func peakMiB(pid int) (float64, error) {
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	if err != nil {
		return 0, err
	}
	_, rest, _ := strings.Cut(string(text), "VmHWM:")
	var kibibytes float64
	_, err = fmt.Sscan(rest, &kibibytes)
	return kibibytes / 1024, err
}

// BenchmarkFlood has many callers locate a full batch at the same moment, on a
// real process with the default limits. It ends the node if that passes 2 GiB.
func BenchmarkFlood(b *testing.B) {
	const mostMiB = 2048
	_, keys := objects("flood", rpc.MaxKeys)
	for _, callers := range []int{40, 400} {
		b.Run(fmt.Sprint(callers, "-callers"), func(b *testing.B) {
			node := testproc.NewNode(b, "node")
			node.Start()
			node.AwaitReady()
			var refusals atomic.Int64
			c, err := client.New([]string{node.Addr}, client.WithTimeout(patience), client.WithDialOptions(grpc.WithUnaryInterceptor(
				func(ctx context.Context, method string, in, out any, conn *grpc.ClientConn, call grpc.UnaryInvoker, opts ...grpc.CallOption) error {
					err := call(ctx, method, in, out, conn, opts...)
					if isBusy(err) {
						refusals.Add(1)
					}
					return err
				})))
			if err != nil {
				b.Fatal(err)
			}
			b.Cleanup(func() { _ = c.Close() })
			running := b.Context()
			go func() {
				for tick := time.Tick(50 * time.Millisecond); running.Err() == nil; <-tick {
					if peak, _ := peakMiB(node.PID()); peak > mostMiB {
						node.Kill()
					}
				}
			}()
			for b.Loop() {
				var group errgroup.Group
				for range callers {
					group.Go(func() error {
						_, err := c.Locate(b.Context(), "", keys)
						return err
					})
				}
				if err := group.Wait(); err != nil {
					b.Fatal(err)
				}
			}
			peak, err := peakMiB(node.PID())
			if err != nil {
				b.Fatal(err)
			}
			b.ReportMetric(peak, "peak-MiB")
			b.ReportMetric(float64(refusals.Load())/float64(b.N), "refusals/op")
		})
	}
}
