//go:build unix && long

package security_test

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/peer"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/rpc/line"
	"github.com/placer/placer/internal/test/await"
	"github.com/placer/placer/internal/test/testproc"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

// onALine locates in a namespace until that happens on a line, and returns that call's error.
func onALine(t *testing.T, c *client.Client, namespace string) (verdict error) {
	t.Helper()
	await.Until(t, func() error {
		for range 10 {
			var reached peer.Peer
			_, verdict = placerv1.NewPlacerServiceClient(c.Conn()).Locate(t.Context(), &placerv1.LocateRequest{Namespace: namespace, Keys: []string{"k"}}, grpc.Peer(&reached))
			if info, _ := reached.AuthInfo.(credentials.TLSInfo); info.State.NegotiatedProtocol == line.Protocol {
				return nil
			}
		}
		return errors.Join(errors.New("no call has used a line"), verdict)
	})
	return verdict
}

func TestLinesAreGuardedAsGRPCIs(t *testing.T) {
	t.Parallel()
	s := startSecured(t, 2, "--mutual-tls", "--replicas=2")
	tokens := s.in("node/tokens.yaml")
	before := string(testproc.Must(os.ReadFile(tokens)))
	token := placer(t, "secrets", "token", "backups", "--tokens", tokens, "--role", "write", "-n", "chunks")
	authority := x509.NewCertPool()
	authority.AppendCertsFromPEM(testproc.Must(os.ReadFile(s.in("admin/ca.crt"))))
	dial := func(token string, own ...tls.Certificate) *client.Client {
		c := testproc.Must(client.New([]string{s.nodes[1].Addr}, client.WithToken(token), client.WithTLS(&tls.Config{RootCAs: authority, ServerName: "placer.internal", Certificates: own})))
		t.Cleanup(func() { _ = c.Close() })
		return c
	}
	own := testproc.Must(tls.LoadX509KeyPair(s.in("admin/tls.crt"), s.in("admin/tls.key")))
	c := dial(token, own)
	await.Until(t, func() error { return onALine(t, c, "chunks") })
	for words, err := range map[string]error{
		`not for namespace "other"`: onALine(t, c, "other"),
		"needs a token":             onALine(t, dial("", own), "chunks"),
		"client certificate":        onALine(t, dial(token), "chunks"),
	} {
		if !errors.Is(err, client.ErrDenied) || !strings.Contains(err.Error(), words) {
			t.Errorf("got %v, want %q", err, words)
		}
	}

	// These keep the nodes busy enough for lines between them. A copy that one refused would be left out.
	for n := range 100 {
		key := fmt.Sprint(n)
		testproc.Must(c.Put(t.Context(), "chunks", key, strings.NewReader(strings.Repeat(key, 10_000)), client.PutOptions{}))
		if r := testproc.Must(c.Locate(t.Context(), "chunks", []string{key}))[0]; len(r.Nodes) != 2 {
			t.Fatalf("got %+v", r)
		}
	}

	write(t, tokens, before)
	await.Until(t, func() error {
		if err := onALine(t, c, "chunks"); !errors.Is(err, client.ErrDenied) {
			return fmt.Errorf("with a revoked token: %w", err)
		}
		return nil
	})
}
