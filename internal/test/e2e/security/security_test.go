//go:build unix && long

// Package security_test checks credentials on the built programs.
package security_test

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/hex"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/auth/secrets"
	"github.com/placer/placer/internal/test/await"
	"github.com/placer/placer/internal/test/testcluster"
	"github.com/placer/placer/internal/test/testproc"
)

func placer(t *testing.T, args ...string) string {
	t.Helper()
	return strings.TrimSpace(testproc.Run(t, testproc.Command(t, "placer", args...)).Want(0).Stdout)
}

func write(t *testing.T, path string, lines ...string) string {
	t.Helper()
	if err := os.WriteFile(path, []byte(strings.Join(lines, "\n")+"\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

// secured is a cluster from "placer secrets init", whose first node embeds etcd.
type secured struct {
	t     *testing.T
	dir   string
	flags []string
	nodes []*testproc.Node
}

func startSecured(t *testing.T, nodes int, flags ...string) *secured {
	s := &secured{t: t, dir: t.TempDir()}
	placer(t, "secrets", "init", s.dir)
	s.flags = append([]string{"--secrets=" + s.in("node"), "--seed=" + hex.EncodeToString(testcluster.Seed[:]), "--log-level=debug"}, flags...)
	for range nodes {
		s.join()
	}
	s.awaitAlive(nodes)
	return s
}

func (s *secured) in(path string) string { return filepath.Join(s.dir, path) }

func (s *secured) etcdURL() string {
	return strings.Replace(s.nodes[0].EmbeddedEtcdURL(), "http:", "https:", 1)
}

func (s *secured) join(flags ...string) *testproc.Node {
	if flags = append(flags, s.flags...); len(s.nodes) > 0 {
		flags = append(flags, "--etcd="+s.etcdURL())
	}
	n := testproc.NewNode(s.t, fmt.Sprintf("node%d", len(s.nodes)+1), flags...)
	n.Start()
	n.AwaitLog("msg=ready")
	s.nodes = append(s.nodes, n)
	return n
}

func (s *secured) admin(node int, args ...string) testproc.Result {
	return s.nodes[node].Ctl("", append(args, "--credentials="+s.in("admin"))...)
}

func (s *secured) awaitAlive(want int) {
	s.t.Helper()
	s.nodes[0].AwaitAlive(want, "--credentials="+s.in("admin"))
}

func TestTokensAreCheckedAndReloaded(t *testing.T) {
	t.Parallel()
	s := startSecured(t, 2)
	tokens := s.in("node/tokens.yaml")
	before := string(testproc.Must(os.ReadFile(tokens)))
	token := placer(t, "secrets", "token", "backups", "--tokens", tokens, "--role", "write", "-n", "chunks")
	file := write(t, s.in("backups"), token)
	backups := func(args ...string) testproc.Result {
		return s.nodes[1].Ctl("", append(args, "--tls-ca="+s.in("admin/ca.crt"), "--token-file="+file)...)
	}
	awaitCode := func(want int) {
		await.Until(t, func() error {
			if r := backups("-n", "chunks", "place", "k", "1"); r.Code != want {
				return fmt.Errorf("exit %d, want %d: %s", r.Code, want, r.Stderr)
			}
			return nil
		})
	}
	awaitCode(0)
	backups("-n", "chunks", "ls").Want(0)
	authority := x509.NewCertPool()
	authority.AppendCertsFromPEM(testproc.Must(os.ReadFile(s.in("admin/ca.crt"))))
	c := testproc.Must(client.New([]string{s.nodes[1].Addr}, client.WithToken(token), client.WithTLS(&tls.Config{RootCAs: authority, ServerName: "placer.internal"})))
	t.Cleanup(func() { _ = c.Close() })
	if records, err := c.Locate(t.Context(), "chunks", []string{"k"}); err != nil || records[0].State != client.StateStored {
		t.Errorf("the Go client got %v, %v", records, err)
	}
	if _, err := c.Place(t.Context(), "other", []client.Object{{Key: "k"}}); !errors.Is(err, client.ErrDenied) {
		t.Errorf("the Go client's write to another namespace gave %v", err)
	}
	backups("place", "k", "1").Want(4, `not for namespace "default"`)
	backups("ls", "--all-namespaces").Want(4)
	backups("node", "drain", "node1").Want(4, "needs admin")
	backups("rebalance", "status").Want(4)
	s.nodes[0].Ctl("", "status", "--tls-ca="+s.in("admin/ca.crt")).Want(4, "needs a token")
	s.nodes[0].Ctl("", "status", "--timeout=1s").Want(3)
	s.nodes[0].Ctl("", "status", "--tls", "--timeout=2s").Want(3, "Give --tls-ca")
	s.nodes[0].Ctl("", "status", "--credentials="+s.dir).Want(2, "admin folder")
	write(t, tokens, before)
	awaitCode(4)

	printed := s.admin(0, "status").Want(0).Stdout + s.admin(0, "config", "get").Want(0).Stdout +
		s.admin(1, "-o", "json", "-n", "chunks", "explain", "k").Want(0).Stdout + s.nodes[0].Log() + s.nodes[1].Log()
	for _, secret := range []string{
		token, hex.EncodeToString(testcluster.Seed[:]), testproc.Must(secrets.ReadLine(s.in("admin/token"))), testproc.Must(secrets.ReadLine(s.in("node/keyring"))),
	} {
		if strings.Contains(printed, secret) {
			t.Errorf("the secret %s was printed", secret)
		}
	}
}

func TestMutualTLSAndRenewal(t *testing.T) {
	t.Parallel()
	s := startSecured(t, 2, "--mutual-tls")
	s.admin(1, "place", "k", "1").Want(0)
	s.nodes[0].Ctl("", "status", "--tls-ca="+s.in("admin/ca.crt"), "--token-file="+s.in("admin/token")).Want(4, "client certificate")

	other := t.TempDir()
	placer(t, "secrets", "init", other)
	s.nodes[0].Ctl("", "status", "--timeout=2s", "--credentials="+filepath.Join(other, "admin")).Want(3, "unknown authority")

	placer(t, "secrets", "renew", s.dir, "--host", "box9")
	client := testproc.Must(secrets.WatchTLS(secrets.TLSFiles{CA: s.in("admin/ca.crt")}, slog.New(slog.DiscardHandler)))
	for _, addr := range []string{s.nodes[0].Addr, s.nodes[0].HTTPAddr} {
		await.Until(t, func() error {
			conn, err := tls.Dial("tcp", addr, client.Client("localhost"))
			if err != nil {
				return err
			}
			return errors.Join(conn.ConnectionState().PeerCertificates[0].VerifyHostname("box9"), conn.Close())
		})
	}
	s.admin(0, "locate", "k").Want(0)

	// A client's certificate must not open etcd.
	outsider := testproc.NewNode(t, "outsider", "--etcd="+s.etcdURL(), "--etcd-ca="+s.in("node/etcd-ca.crt"),
		"--etcd-cert="+s.in("admin/tls.crt"), "--etcd-key="+s.in("admin/tls.key"))
	outsider.Start()
	outsider.AwaitLog("cannot join yet")
	if status := s.admin(0, "status").Want(0).Stdout; strings.Contains(status, "outsider") {
		t.Errorf("it joined:\n%s", status)
	}
}

func TestKeyringRotation(t *testing.T) {
	t.Parallel()
	s := startSecured(t, 2)
	ring := s.in("node/keyring")
	old, fresh := testproc.Must(secrets.ReadLine(ring)), placer(t, "secrets", "key")
	for step, keys := range [][]string{{old, fresh}, {fresh, old}, {fresh}} {
		write(t, ring, keys...)
		for _, n := range s.nodes {
			n.Await(func() error {
				if strings.Count(n.Log(), "msg=reloaded") <= step {
					return errors.New("the keyring has not been read again")
				}
				return nil
			})
		}
		s.admin(step%2, "place", fmt.Sprint("k", step), "1").Want(0)
	}
	s.join()
	s.awaitAlive(3)

	// It has etcd's credentials, and so is in the map, but no node listens to it.
	late := s.join("--keyring=" + write(t, s.in("old-keyring"), old))
	late.AwaitLog("keyring does not match")
	s.awaitAlive(3)
}

func TestEtcdUserAndPassword(t *testing.T) {
	t.Parallel()
	c := testproc.New(t, "--etcd-user=placer", "--etcd-password-file="+write(t, filepath.Join(t.TempDir(), "password"), "open sesame\r"))
	c.Etcd.Start()
	ctx, auth := t.Context(), c.Etcd.Client
	testproc.Must(auth.RoleAdd(ctx, "root"))
	testproc.Must(auth.RoleAdd(ctx, "placer"))
	testproc.Must(auth.RoleGrantPermission(ctx, "placer", "/placer/default/", clientv3.GetPrefixRangeEnd("/placer/default/"), clientv3.PermissionType(clientv3.PermReadWrite)))
	for _, user := range []string{"root", "placer"} {
		testproc.Must(auth.UserAdd(ctx, user, "open sesame"))
		testproc.Must(auth.UserGrantRole(ctx, user, user))
	}
	testproc.Must(auth.AuthEnable(ctx))

	// This user may touch nothing outside the cluster's prefix.
	c.Join().Ctl("", "place", "k", "1").Want(0)
	wrong := c.Add("--etcd-password-file=" + write(t, filepath.Join(t.TempDir(), "password"), "guess"))
	wrong.Start()
	wrong.AwaitLog("cannot join yet")
	if log := wrong.Log(); !strings.Contains(log, "auth") || strings.Contains(log, "guess") {
		t.Errorf("the log must give the cause and not the password:\n%s", log)
	}
}

func TestListeningBeyondLoopbackNeedsCredentials(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	placer(t, "secrets", "init", dir)
	keyring := "--keyring=" + filepath.Join(dir, "node", "keyring")
	for want, flags := range map[string][]string{
		"lacks --tls-cert; --tokens or --mutual-tls:": {"--listen=0.0.0.0:1", keyring},
		"lacks --keyring":          {"--gossip=0.0.0.0:1"},
		"lacks --etcd-ca":          {"--etcd-listen=0.0.0.0:1", keyring},
		"--tokens needs --keyring": {"--tokens=" + filepath.Join(dir, "node", "tokens.yaml")},
		"no such file":             {"--secrets=" + t.TempDir()},
		"takes a node's folder":    {"--secrets=" + dir},
	} {
		testproc.Run(t, testproc.Command(t, "placer", append([]string{"serve", "--data-dir=" + t.TempDir()}, flags...)...)).Want(2, want)
	}
}
