//go:build unix && long

package e2e

import (
	"fmt"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/reflection/grpc_reflection_v1"

	"github.com/placer/placer/internal/test/testcluster"
	"github.com/placer/placer/internal/test/testproc"
)

const placerService = "placer.v1.PlacerService"

func dial(t *testing.T, addr string) *grpc.ClientConn {
	t.Helper()
	conn, err := grpc.NewClient("passthrough:///"+addr, grpc.WithTransportCredentials(insecure.NewCredentials()), grpc.WithNoProxy())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = conn.Close() })
	return conn
}

func awaitHealth(t *testing.T, n *testproc.Node, want grpc_health_v1.HealthCheckResponse_ServingStatus) {
	t.Helper()
	health := grpc_health_v1.NewHealthClient(dial(t, n.Addr))
	for _, service := range []string{"", placerService} {
		n.Await(func() error {
			response, err := health.Check(t.Context(), &grpc_health_v1.HealthCheckRequest{Service: service})
			if response.GetStatus() != want {
				return fmt.Errorf("want %q to be %v, got %v, %w", service, want, response, err)
			}
			return nil
		})
	}
}

func awaitHTTP(n *testproc.Node, path string, wantCode int, wantText string) {
	n.Await(func() error {
		if code, body, err := n.Get(path); code != wantCode || !strings.Contains(body, wantText) {
			return fmt.Errorf("want %s to give %d with %q, got %d %q, %w", path, wantCode, wantText, code, body, err)
		}
		return nil
	})
}

func wantQuiet(t *testing.T, p *testproc.Process) {
	t.Helper()
	if lines := regexp.MustCompile(`.*level=(WARN|ERROR).*`).FindAllString(p.Log(), -1); lines != nil {
		t.Errorf("all is well, but the log has:\n%s", strings.Join(lines, "\n"))
	}
}

func TestNodesStartTogetherAndBeforeEtcd(t *testing.T) {
	t.Parallel()
	c := testproc.New(t)
	for range 6 {
		// Each would create a cluster with a seed of its own.
		n := c.Add()
		n.Flags = []string{"--etcd=" + c.Etcd.URL(), "--capacity=1TB"}
		n.Start()
	}
	for _, n := range c.Nodes {
		awaitHTTP(n, "/healthz", http.StatusOK, "ok")
		awaitHTTP(n, "/readyz", http.StatusServiceUnavailable, c.Etcd.URL())
	}
	first := c.Nodes[0]
	awaitHealth(t, first, grpc_health_v1.HealthCheckResponse_NOT_SERVING)
	first.Ctl("", "--timeout=1s", "place", "early", "1").Want(3, first.Addr)

	c.Etcd.Start()
	c.AwaitReady()
	awaitHealth(t, first, grpc_health_v1.HealthCheckResponse_SERVING)
	placed := place(t, c.Client(), chunks(1, 1000))
	for _, n := range c.Nodes {
		wantStored(t, testcluster.Dial(t, n.Addr), placed)
	}
	if got := testproc.ReadStatus(t, first.Addr); len(got.Nodes) != 6 || got.Objects != len(placed) {
		t.Errorf("want 6 nodes and %d objects, got %+v", len(placed), got)
	}

	// Restarting or unlisting every node would not bring etcd back.
	c.Etcd.Kill()
	first.AwaitLog("etcd is not answering")
	awaitHTTP(first, "/healthz", http.StatusOK, "ok")
	awaitHTTP(first, "/readyz", http.StatusOK, "ok")
	if code := first.Terminate(); code != 0 {
		t.Errorf("stopping without etcd gave exit %d", code)
	}
}

func TestALoneNodeRunsQuietlyAndKeepsItsRecords(t *testing.T) {
	t.Parallel()
	n := testproc.NewNode(t, "solo")
	n.Start()
	n.AwaitReady()
	placed := place(t, testcluster.Dial(t, n.Addr), chunks(1, 100))
	for range 2 {
		wantStored(t, testcluster.Dial(t, n.Addr), placed)
		if code := n.Terminate(); code != 0 {
			t.Errorf("SIGTERM gave exit %d", code)
		}
		wantQuiet(t, n.Process)
		n.Restart()
	}
}

func TestSIGTERMHandsOverAtOnce(t *testing.T) {
	t.Parallel()
	c := testproc.Start(t, 3, "--drain-timeout=3s") // the open stream below uses all of it
	placed := place(t, c.Client(), chunks(1, 1000))
	leaver := c.Nodes[0]
	// A stream that a caller leaves open must not hold the node for ever.
	watch, err := grpc_health_v1.NewHealthClient(dial(t, leaver.Addr)).Watch(t.Context(), &grpc_health_v1.HealthCheckRequest{})
	if err == nil {
		_, err = watch.Recv()
	}
	if err != nil {
		t.Fatal(err)
	}
	if code := leaver.Terminate(); code != 0 {
		t.Errorf("SIGTERM gave exit %d", code)
	}
	if last, err := watch.Recv(); last.GetStatus() != grpc_health_v1.HealthCheckResponse_NOT_SERVING {
		t.Errorf("a health watcher heard %v, %v", last, err)
	}
	wantStored(t, c.Client(), placed)
	for _, n := range c.Nodes {
		wantQuiet(t, n.Process)
	}
}

func TestSIGTERMWhileWaitingForEtcd(t *testing.T) {
	t.Parallel()
	n := testproc.New(t).Add()
	n.Start()
	awaitHTTP(n, "/healthz", http.StatusOK, "ok")
	if code := n.Terminate(); code != 0 {
		t.Errorf("SIGTERM gave exit %d", code)
	}
}

func TestReflectionDescribesTheService(t *testing.T) {
	t.Parallel()
	n := testproc.New(t).Add() // it needs no etcd
	n.Start()
	awaitHTTP(n, "/healthz", http.StatusOK, "ok")
	stream, err := grpc_reflection_v1.NewServerReflectionClient(dial(t, n.Addr)).ServerReflectionInfo(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	ask := func(request *grpc_reflection_v1.ServerReflectionRequest) *grpc_reflection_v1.ServerReflectionResponse {
		if err := stream.Send(request); err != nil {
			t.Fatal(err)
		}
		response, err := stream.Recv()
		if err != nil {
			t.Fatal(err)
		}
		return response
	}
	services := ask(&grpc_reflection_v1.ServerReflectionRequest{
		MessageRequest: &grpc_reflection_v1.ServerReflectionRequest_ListServices{},
	}).GetListServicesResponse().GetService()
	if !slices.ContainsFunc(services, func(s *grpc_reflection_v1.ServiceResponse) bool { return s.GetName() == placerService }) {
		t.Errorf("%s is not among %v", placerService, services)
	}
	method := ask(&grpc_reflection_v1.ServerReflectionRequest{
		MessageRequest: &grpc_reflection_v1.ServerReflectionRequest_FileContainingSymbol{FileContainingSymbol: placerService + ".Reserve"},
	})
	if len(method.GetFileDescriptorResponse().GetFileDescriptorProto()) == 0 {
		t.Errorf("asking for Reserve gave %v", method)
	}
}
