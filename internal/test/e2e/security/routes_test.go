//go:build unix && long

package security_test

import (
	"crypto/sha256"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"os/exec"
	"strings"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/reflect/protoregistry"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/placer/placer/internal/auth/secrets"
	"github.com/placer/placer/internal/directory/router"
	"github.com/placer/placer/internal/rpc/peerpb"
	"github.com/placer/placer/internal/test/testproc"
)

func (s *secured) anonymous() *secrets.TLS {
	return testproc.Must(secrets.WatchTLS(secrets.TLSFiles{CA: s.in("admin/ca.crt")}, slog.New(slog.DiscardHandler)))
}

func TestEveryRPCRefusesAStranger(t *testing.T) {
	t.Parallel()
	s := startSecured(t, 1)
	conn := testproc.Must(grpc.NewClient(s.nodes[0].Addr, grpc.WithTransportCredentials(s.anonymous().Dialing()), grpc.WithNoProxy()))
	defer func() { _ = conn.Close() }()
	called := 0
	protoregistry.GlobalFiles.RangeFiles(func(file protoreflect.FileDescriptor) bool {
		for i := 0; i < file.Services().Len() && strings.HasPrefix(string(file.Package()), "placer."); i++ {
			service := file.Services().Get(i)
			for m := range service.Methods().Len() {
				method := "/" + string(service.FullName()) + "/" + string(service.Methods().Get(m).Name())
				if called++; status.Code(conn.Invoke(t.Context(), method, &emptypb.Empty{}, &emptypb.Empty{})) != codes.Unauthenticated {
					t.Errorf("%s did not ask who is calling", method)
				}
			}
		}
		return true
	})
	if called < 40 {
		t.Errorf("found only %d methods", called)
	}
}

func TestANodeOfAnotherClusterIsTurnedAway(t *testing.T) {
	t.Parallel()
	// The Go client would ask again until its time is up.
	conn := testproc.Must(grpc.NewClient(testproc.Start(t, 1).Addrs()[0], router.DialOptions()...))
	t.Cleanup(func() { _ = conn.Close() })
	ctx := metadata.AppendToOutgoingContext(t.Context(), router.ClusterHeader, "ANOTHER")
	for _, method := range []string{peerpb.Peer_Apply_FullMethodName, peerpb.Holder_Describe_FullMethodName} {
		if err := conn.Invoke(ctx, method, &emptypb.Empty{}, &emptypb.Empty{}); !strings.Contains(fmt.Sprint(err), "another cluster") {
			t.Errorf("%s gave %v", method, err)
		}
	}
}

func TestHTTPRoutesGoByTokens(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	placer(t, "secrets", "init", dir)
	s := &secured{t: t, dir: dir, flags: []string{"--secrets=" + dir + "/node", "--replicas=2"}}
	tokens := map[string]string{"nobody": "", "admin": testproc.Must(secrets.ReadLine(s.in("admin/token")))}
	for _, role := range []string{"read", "append", "write"} {
		tokens[role] = placer(t, "secrets", "token", role, "--tokens", s.in("node/tokens.yaml"), "--role", role, "-n", "own", "-n", "restic.own")
	}
	s.join()
	s.join()
	s.awaitAlive(2)

	sum := fmt.Sprintf("%x", sha256.Sum256([]byte("bytes")))
	web := &http.Client{Transport: &http.Transport{TLSClientConfig: s.anonymous().Client("localhost"), DisableKeepAlives: true}}
	for _, c := range []struct {
		who, method, path string
		want              int
	}{
		{"nobody", "GET", "/healthz", 200},
		{"nobody", "GET", "/readyz", 200},
		{"nobody", "GET", "/", 401},
		{"nobody", "GET", "/metrics", 401},
		{"read", "GET", "/metrics", 200},
		{"read", "GET", "/live/progress", 403},
		{"nobody", "PUT", "/objects/own/k", 401},
		{"read", "PUT", "/objects/own/k", 403},
		{"write", "PUT", "/objects/other/k", 403},
		{"write", "PUT", "/objects/own/k", 201},
		{"nobody", "GET", "/objects/own/k", 401},
		{"nobody", "HEAD", "/objects/own/k", 401},
		{"read", "DELETE", "/objects/own/k", 403},
		{"read", "GET", "/objects/own/k", 200},
		{"nobody", "GET", "/restic/own/keys/", 401},
		{"write", "GET", "/restic/other/keys/", 403},
		{"read", "POST", "/restic/own/data/" + sum, 403},
		{"append", "POST", "/restic/own/data/" + sum, 200},
		{"append", "GET", "/restic/own/data/" + sum, 200},
		{"append", "DELETE", "/restic/own/data/" + sum, 403},
		{"append", "DELETE", "/objects/restic.own/data/" + sum, 403},
		{"append", "POST", "/restic/own/locks/" + sum, 200},
		{"append", "DELETE", "/restic/own/locks/" + sum, 200},
		{"append", "PUT", "/objects/own/k2", 403},
		{"write", "DELETE", "/restic/own/data/" + sum, 200},
	} {
		request := testproc.Must(http.NewRequestWithContext(t.Context(), c.method, "https://"+s.nodes[0].HTTPAddr+c.path, strings.NewReader("bytes")))
		request.Header.Set("Authorization", "Bearer "+tokens[c.who])
		response := testproc.Must(web.Do(request))
		if body := testproc.Must(io.ReadAll(response.Body)); response.StatusCode != c.want || response.Body.Close() != nil {
			t.Errorf("%s: %s %s gave %d %s, want %d", c.who, c.method, c.path, response.StatusCode, body, c.want)
		}
	}
	s.admin(1, "fsck", "--deep").Want(0) // both copies arrived, over the nodes' own credentials

	if _, err := exec.LookPath("restic"); err != nil {
		t.Skip("restic is not installed, so its basic authentication is not tried")
	}
	restic := func(token string, args ...string) testproc.Result {
		cmd := exec.Command("restic", append(args, "--no-cache", "--cacert", s.in("admin/ca.crt"),
			"-r", "rest:https://backups:"+token+"@"+s.nodes[1].HTTPAddr+"/restic/own/")...)
		cmd.Env = []string{"RESTIC_PASSWORD=password"}
		return testproc.Run(t, cmd)
	}
	restic(tokens["write"], "init").Want(0)
	restic(tokens["write"], "backup", s.in("admin/ca.crt")).Want(0)
	restic(tokens["append"], "backup", s.in("admin/token")).Want(0)
	// Its deletes are refused above. restic would repeat one for 45 seconds.
	restic("guess", "snapshots").Want(1, "401")
}

func TestAWebPageCannotDriveALoopbackNode(t *testing.T) {
	t.Parallel()
	n := testproc.Start(t, 1).Nodes[0]
	for _, c := range []struct {
		method, path, host, site, dest string
		want                           int
	}{
		{"GET", "/", "", "cross-site", "document", 200},
		{"GET", "/live/status", "localhost", "same-origin", "empty", 200},
		{"GET", "/live/status", "rebound.example", "same-origin", "empty", 403},
		{"GET", "/metrics", "rebound.example", "same-origin", "empty", 403},
		{"GET", "/live/progress", "", "cross-site", "image", 403},
		{"GET", "/forecast?drain=node1", "", "same-site", "document", 403},
		{"POST", "/restic/r/config", "", "cross-site", "empty", 403},
	} {
		request := testproc.Must(http.NewRequestWithContext(t.Context(), c.method, "http://"+n.HTTPAddr+c.path, nil))
		request.Host, request.Header = c.host, http.Header{"Sec-Fetch-Site": {c.site}, "Sec-Fetch-Dest": {c.dest}}
		if response := testproc.Must(http.DefaultClient.Do(request)); response.Body.Close() != nil || response.StatusCode != c.want {
			t.Errorf("%+v gave %d", c, response.StatusCode)
		}
	}
}
