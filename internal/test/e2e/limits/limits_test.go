package limits

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/health/grpc_health_v1"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/node"
	"github.com/placer/placer/internal/rpc"
	"github.com/placer/placer/internal/rpc/limit"
	"github.com/placer/placer/internal/test/testcluster"
	v1 "github.com/placer/placer/proto/placer/v1"
)

func TestPastTheLimits(t *testing.T) {
	const soon = 100 * time.Millisecond
	c := testcluster.Start(t, 1, node.Config{Partitions: 8})
	join := func(stall, idle time.Duration) string {
		return c.Join(node.Config{Limits: limit.Calls{
			Calls: 1, OperatorCalls: 1, Batches: 2, Listings: 1, Transfers: 1, Movers: 1, Bytes: 1 << 20, Stall: stall, Idle: idle,
		}}).Addr()
	}
	r := rig{roomy: c.Client(c.Addrs()[0]), firm: join(time.Hour, time.Hour), crowded: join(soon, time.Hour), hasty: join(time.Hour, soon)}
	for _, test := range []struct {
		name string
		run  func(rig)
	}{
		{"a full node refuses users and serves nodes", testFullNode},
		{"the client waits for a place", testClientWaits},
		{"a crowd deletes each key once", testCrowd},
		{"a silent client loses a wanted place", testSilentClient},
		{"a stalled reader loses a wanted place", testStalledReader},
		{"a trickling put is cut", testTrickle},
		{"oversized requests are refused", testOversized},
		{"unread answers use the bytes up", testBytes},
	} {
		t.Run(test.name, func(t *testing.T) {
			ctx, cancel := context.WithTimeout(t.Context(), patience)
			defer cancel()
			r.T, r.ctx = t, ctx
			test.run(r)
		})
	}
}

func testFullNode(r rig) {
	r.vacant(r.firm)
	for _, method := range []string{
		v1.PlacerService_Delete_FullMethodName, v1.PlacerService_List_FullMethodName,
		v1.ObjectService_PutObject_FullMethodName, v1.RebalanceService_Move_FullMethodName,
	} {
		r.occupy(r.ctx, r.firm, method)
	}
	conn := r.dial(r.firm)
	_, err := v1.NewPlacerServiceClient(conn).GetStatus(r.ctx, new(v1.GetStatusRequest))
	r.check(err)
	r.occupy(r.ctx, r.firm, v1.PlacerService_GetStatus_FullMethodName)
	_, err = grpc_health_v1.NewHealthClient(conn).Check(r.ctx, new(grpc_health_v1.HealthCheckRequest))
	r.check(err)

	// Other nodes would go round a home that refused them, but not round the only holder.
	var blobs []client.Blob
	_, keys := objects("spread", 64)
	for _, key := range keys {
		blobs = append(blobs, client.Blob{Key: key, Data: []byte(key)})
	}
	_, err = r.roomy.PutBatch(r.ctx, "spread", blobs)
	r.check(err)
	held := 0
	for record, err := range r.roomy.List(r.ctx, "spread", client.ListOptions{Node: "node2"}) {
		r.check(err)
		_, err = r.roomy.GetBatch(r.ctx, "spread", []string{record.Key})
		r.check(err)
		held++
	}
	if held == 0 {
		r.Fatal("the full node was given no objects")
	}
}

func testClientWaits(r rig) {
	r.vacant(r.firm)
	list, keys := objects("waits", 1)
	_, err := r.roomy.Place(r.ctx, "", list)
	r.check(err)
	holding, release := context.WithCancel(r.ctx)
	defer release()
	r.occupy(holding, r.firm, v1.PlacerService_Delete_FullMethodName)
	r.occupy(holding, r.firm, v1.ObjectService_PutObject_FullMethodName)

	// The places come free only once the delete and the put have each been tried again.
	deletes, puts := 0, 0
	retried := make(chan struct{}, 2)
	count := func(tries *int) {
		if *tries++; *tries == 2 {
			retried <- struct{}{}
		}
	}
	c, err := client.New([]string{r.firm}, client.WithTimeout(patience), client.WithDialOptions(
		grpc.WithUnaryInterceptor(func(ctx context.Context, method string, in, out any, conn *grpc.ClientConn, call grpc.UnaryInvoker, opts ...grpc.CallOption) error {
			if method == v1.PlacerService_Delete_FullMethodName {
				count(&deletes)
			}
			return call(ctx, method, in, out, conn, opts...)
		}),
		grpc.WithStreamInterceptor(func(ctx context.Context, desc *grpc.StreamDesc, conn *grpc.ClientConn, method string, open grpc.Streamer, opts ...grpc.CallOption) (grpc.ClientStream, error) {
			count(&puts)
			return open(ctx, desc, conn, method, opts...)
		})))
	r.check(err)
	defer func() { r.check(c.Close()) }()
	group, ctx := errgroup.WithContext(r.ctx)
	group.Go(func() error { return deleteOnce(ctx, c, keys) })
	group.Go(func() error {
		const size = 2 << 20
		pipe := io.MultiReader(bytes.NewReader(make([]byte, size))) // it cannot seek
		result, err := c.Put(ctx, "waits", "piped", pipe, client.PutOptions{})
		if err == nil && result.Size != size {
			err = fmt.Errorf("%d bytes were stored", result.Size)
		}
		return err
	})
	for range 2 {
		select {
		case <-retried:
		case <-ctx.Done():
		}
	}
	release()
	r.check(group.Wait())
}

func deleteOnce(ctx context.Context, c *client.Client, keys []string) error {
	outcomes, err := c.Delete(ctx, "", keys, client.DeleteOptions{NoDrop: true})
	for _, o := range outcomes {
		if o.Status != client.Deleted {
			return fmt.Errorf("deleting %s: %s", o.Key, o.Status)
		}
	}
	return err
}

func testCrowd(r rig) {
	c := testcluster.Dial(r, r.firm)
	var group errgroup.Group
	for i := range 6 {
		group.Go(func() error {
			list, keys := objects(fmt.Sprint("crowd", i), 100)
			if _, err := c.Place(r.ctx, "", list); err != nil {
				return err
			}
			return deleteOnce(r.ctx, c, keys)
		})
	}
	r.check(group.Wait())
}

func testBytes(r rig) {
	r.vacant(r.firm)
	holding, release := context.WithCancel(r.ctx)
	var sending sync.WaitGroup
	defer sending.Wait()
	defer release()
	_, keys := objects("bytes", 4096)
	stream, err := v1.NewPlacerServiceClient(r.dial(r.firm)).Batch(holding)
	r.check(err)
	sending.Go(func() {
		for err := error(nil); err == nil; {
			err = stream.Send(&v1.BatchRequest{Call: &v1.BatchRequest_Locate{Locate: &v1.LocateRequest{Keys: keys}}})
		}
	})
	other := v1.NewPlacerServiceClient(r.dial(r.firm))
	testcluster.Eventually(r, func() error {
		if _, err := other.Locate(r.ctx, &v1.LocateRequest{Keys: keys[:1]}); !isBusy(err) || !strings.Contains(err.Error(), "1 MiB of requests") {
			return errors.Join(errors.New("the bytes are not used up"), err)
		}
		return nil
	})
	release()
	r.vacant(r.firm)
}

func testSilentClient(r rig) {
	r.vacant(r.crowded)
	ended := r.occupy(r.ctx, r.crowded, v1.PlacerService_Locate_FullMethodName)
	_, err := testcluster.Dial(r, r.crowded).Locate(r.ctx, "", []string{"k"})
	r.check(err)
	r.expect(<-ended, codes.Unavailable, "took too long to send")
}

func testStalledReader(r rig) {
	_, err := r.roomy.Put(r.ctx, "stalled", "k", bytes.NewReader(make([]byte, 4<<20)), client.PutOptions{})
	r.check(err)
	var stalled v1.ObjectService_GetObjectClient
	objects := v1.NewObjectServiceClient(r.dial(r.crowded))
	testcluster.Eventually(r, func() error {
		if stalled, err = objects.GetObject(r.ctx, &v1.GetObjectRequest{Namespace: "stalled", Key: "k"}); err == nil {
			_, err = stalled.Recv()
		}
		return err
	})
	r.vacant(r.crowded)
	for err == nil {
		_, err = stalled.Recv()
	}
	r.expect(err, codes.Unavailable, "took too long to read")
}

func testTrickle(r rig) {
	stream, err := v1.NewObjectServiceClient(r.dial(r.hasty)).PutObject(r.ctx)
	r.check(err)
	drip := time.NewTicker(10 * time.Millisecond)
	defer drip.Stop()
	for stream.Send(&v1.PutObjectRequest{Namespace: "trickle", Key: "k", Data: []byte{1}}) == nil {
		<-drip.C
	}
	_, err = stream.CloseAndRecv()
	r.expect(err, codes.Unavailable, "took too long to send")
	if _, err := r.roomy.Stat(r.ctx, "trickle", "k"); !errors.Is(err, client.ErrNotFound) {
		r.Fatalf("the put that was cut: %v", err)
	}
}

func testOversized(r rig) {
	c := v1.NewPlacerServiceClient(r.roomy.Conn())
	locate := func(key string, n int) *v1.LocateRequest {
		request := &v1.LocateRequest{Keys: make([]string, n)}
		for i := range request.Keys {
			request.Keys[i] = key
		}
		return request
	}
	_, err := c.Locate(r.ctx, locate(strings.Repeat("k", 1024), 4000))
	r.check(err)
	_, err = c.Locate(r.ctx, locate(strings.Repeat("k", 1024), 4200))
	r.expect(err, codes.InvalidArgument, "at most 4 MiB")
	_, err = c.Locate(r.ctx, locate("k", rpc.MaxKeys+1))
	r.expect(err, codes.InvalidArgument, "at most 16384 keys")
	pages, err := c.List(r.ctx, &v1.ListRequest{Prefix: strings.Repeat("k", 1025)})
	r.check(err)
	_, err = pages.Recv()
	r.expect(err, codes.InvalidArgument, "at most 1024 bytes")

	// Decoded, these 2 MB would take over 70 MB.
	tiny := &v1.PlaceRequest{Objects: make([]*v1.Object, 1_000_000)}
	for i, empty := 0, new(v1.Object); i < len(tiny.Objects); i++ {
		tiny.Objects[i] = empty
	}
	stream, err := c.Batch(r.ctx)
	r.check(err)
	spent := allocated(func() {
		_, err = c.Place(r.ctx, tiny)
		r.expect(err, codes.InvalidArgument, "at most 16384 keys")
		r.check(stream.Send(&v1.BatchRequest{Call: &v1.BatchRequest_Place{Place: tiny}}))
		_, err = stream.Recv()
		r.expect(err, codes.InvalidArgument, "at most 16384 keys")
	})
	if spent > 64<<20 {
		r.Errorf("refusing them took %d MiB", spent>>20)
	}
}
