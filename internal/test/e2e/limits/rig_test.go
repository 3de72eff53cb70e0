package limits

import (
	"context"
	"fmt"
	"runtime"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/rpc"
	"github.com/placer/placer/internal/test/testcluster"
)

// patience caps every test, so that a missing refusal fails and does not hang.
const patience = 90 * time.Second

// rig is a cluster whose nodes have one place of each kind.
type rig struct {
	*testing.T
	ctx context.Context
	// firm never cuts a client, crowded cuts one whose place is wanted, and hasty cuts any.
	firm, crowded, hasty string
	// roomy is a client of a node with the default limits.
	roomy *client.Client
}

func (r rig) check(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

func (r rig) expect(err error, code codes.Code, words string) {
	r.Helper()
	if status.Code(err) != code || !strings.Contains(err.Error(), words) {
		r.Fatalf("got %.300v; want %s with %q", err, code, words)
	}
}

// dial is plain gRPC: it does not retry, and buffers little of what it does not read.
func (r rig) dial(addr string) *grpc.ClientConn {
	conn, err := grpc.NewClient("passthrough:///"+addr, grpc.WithTransportCredentials(insecure.NewCredentials()), grpc.WithNoProxy(),
		grpc.WithStaticStreamWindowSize(64<<10))
	r.check(err)
	r.Cleanup(func() { _ = conn.Close() })
	return conn
}

// allocated returns the bytes that the whole process allocates during do.
func allocated(do func()) uint64 {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	do()
	runtime.ReadMemStats(&after)
	return after.TotalAlloc - before.TotalAlloc
}

func isBusy(err error) bool {
	return status.Code(err) == codes.Unavailable && rpc.IsNotApplied(err) && strings.Contains(err.Error(), "the node is busy")
}

// occupy takes the one place for a method with a call that sends nothing. It
// opens two, so that the refusal of one proves that the place is taken.
func (r rig) occupy(ctx context.Context, addr, method string) (ended <-chan error) {
	r.Helper()
	conn, ends := r.dial(addr), make(chan error, 2)
	for range 2 {
		stream, err := conn.NewStream(ctx, &grpc.StreamDesc{ClientStreams: true, ServerStreams: true}, method)
		r.check(err)
		go func() { ends <- stream.RecvMsg(new(emptypb.Empty)) }()
	}
	err := <-ends
	if !isBusy(err) { // the other may have been cut already
		first := err
		err = <-ends
		ends <- first
	}
	if !isBusy(err) {
		r.Fatalf("%s: got %v; want a refusal as busy and not applied", method, err)
	}
	return ends
}

// vacant waits until a node has given back all that earlier tests took.
func (r rig) vacant(addr string) {
	c := testcluster.Dial(r, addr)
	_, err := c.Locate(r.ctx, "", []string{"k"})
	r.check(err)
	_, err = c.Get(r.ctx, "none", "k", client.GetOptions{})
	r.expect(err, codes.NotFound, "no object")
}

func objects(prefix string, n int) (list []client.Object, keys []string) {
	for i := range n {
		key := fmt.Sprintf("%s/%040d", prefix, i)
		list, keys = append(list, client.Object{Key: key, Size: 1}), append(keys, key)
	}
	return list, keys
}
