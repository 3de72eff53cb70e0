package ctl

import (
	"context"
	"io"
	"net"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/placer/placer/internal/rpc"
	"github.com/placer/placer/placement"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

// fakeNode gives answers that a healthy cluster would not. The scenarios in
// cmd/placerctl run against real nodes.
type fakeNode struct {
	placerv1.UnimplementedPlacerServiceServer
	placerv1.UnimplementedRebalanceServiceServer
	placerv1.UnimplementedObjectServiceServer
	addr string

	mu        sync.Mutex
	callSizes []int
	// progress is answered in turn, and the last for ever. Nil is an outage.
	progress []*placerv1.GetProgressResponse
}

func startFakeNode(t testing.TB, progress ...*placerv1.GetProgressResponse) *fakeNode {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	f, server := &fakeNode{addr: listener.Addr().String(), progress: progress}, grpc.NewServer()
	placerv1.RegisterPlacerServiceServer(server, f)
	placerv1.RegisterRebalanceServiceServer(server, f)
	placerv1.RegisterObjectServiceServer(server, f)
	go func() { _ = server.Serve(listener) }()
	t.Cleanup(server.Stop)
	return f
}

// Place refuses the key "full", and fails a call that has the key "broken".
func (f *fakeNode) Place(_ context.Context, request *placerv1.PlaceRequest) (*placerv1.PlaceResponse, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.callSizes = append(f.callSizes, rpc.CountPacked(request.GetPacked()))
	c := &placerv1.Columns{Nodes: []string{"node-1"}, Addrs: []string{""}, Reasons: map[uint32]string{}}
	broken := false
	err := rpc.Unpack(request.GetPacked(), func(key placement.Key, size uint64) {
		outcome := placerv1.Status_STATUS_PLACED
		if key.String() == "full" {
			outcome, c.Reasons[uint32(len(c.Outcomes))] = placerv1.Status_STATUS_FULL, "no node has room"
		} else {
			c.Holders = append(c.Holders, 0)
		}
		broken = broken || key.String() == "broken"
		c.Outcomes, c.Sizes, c.Generations = append(c.Outcomes, byte(outcome)), append(c.Sizes, size), append(c.Generations, 7)
		c.HolderEnds = append(c.HolderEnds, uint32(len(c.Holders)))
	})
	if broken {
		return nil, status.Error(codes.DataLoss, "the log is damaged")
	}
	return &placerv1.PlaceResponse{Columns: c}, err
}

func (f *fakeNode) GetProgress(context.Context, *placerv1.GetProgressRequest) (*placerv1.GetProgressResponse, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	next := f.progress[0]
	if len(f.progress) > 1 {
		f.progress = f.progress[1:]
	}
	if next == nil {
		return nil, status.Error(codes.FailedPrecondition, "the wrong etcd")
	}
	return next, nil
}

type result struct {
	code           int
	stdout, stderr string
}

func (f *fakeNode) main(ctx context.Context, stdin io.Reader, stdout io.Writer, args ...string) result {
	var stderr strings.Builder
	if cmd, _, _ := newRootCommand(newSession(nil, io.Discard, io.Discard)).Find(args); !isAnnotated(cmd, usesNoCluster) && !slices.Contains(args, "help") {
		args = append([]string{"--addr", f.addr}, args...)
	}
	code := Main(ctx, args, stdin, stdout, &stderr)
	return result{code: code, stderr: stderr.String()}
}

func (f *fakeNode) run(t *testing.T, stdin string, args ...string) result {
	var stdout strings.Builder
	r := f.main(t.Context(), strings.NewReader(stdin), &stdout, args...)
	r.stdout = stdout.String()
	return r
}

func (r result) want(t *testing.T, code int, stderrPattern string) {
	t.Helper()
	if r.code != code || !regexp.MustCompile(stderrPattern).MatchString(r.stderr) {
		t.Errorf("got exit code %d and %q, want %d and %q", r.code, r.stderr, code, stderrPattern)
	}
}
