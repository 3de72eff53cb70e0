//go:build unix && long

package security_test

import (
	"fmt"
	"io"
	"net/http"
	"os"
	"strings"
	"testing"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/auth/secrets"
	"github.com/placer/placer/internal/test/await"
	"github.com/placer/placer/internal/test/testproc"
	"github.com/placer/placer/internal/test/teststore"
)

// team has a namespace, a store and an admin's token of its own, all of one name.
type team struct {
	*secured
	name, token string
	store       *teststore.Store
	client      *client.Client
}

func (s *secured) newTeam(name string) *team {
	token := placer(s.t, "secrets", "token", name, "--tokens", s.in("node/tokens.yaml"), "--role", "admin", "-n", name)
	write(s.t, s.in(name), token)
	c := testproc.Must(client.New([]string{s.nodes[0].Addr}, client.WithToken(token), client.WithTLS(s.anonymous().Client("localhost"))))
	s.t.Cleanup(func() { _ = c.Close() })
	await.Until(s.t, func() error {
		_, err := c.Locate(s.t.Context(), name, []string{"k"})
		return err
	})
	return &team{s, name, token, teststore.New(s.t), c}
}

func (m *team) flags(args ...string) []string {
	return append(args, "--tls-ca="+m.in("admin/ca.crt"), "--token-file="+m.in(m.name))
}

func (m *team) ctl(args ...string) testproc.Result { return m.nodes[0].Ctl("", m.flags(args...)...) }

func (m *team) startMover(command string) *testproc.Process {
	return testproc.Spawn(m.t, "the mover of "+m.name, testproc.Command(m.t, "placerctl", m.flags("--addr="+m.nodes[0].Addr, "mover", "--exec", command)...))
}

// awaitDrained waits until the team's store has nothing on node2.
func (m *team) awaitDrained() {
	await.Until(m.t, func() error {
		if left := m.store.Inventory(m.name, "node2"); len(left) > 0 {
			return fmt.Errorf("%s has %d objects on node2", m.name, len(left))
		}
		return nil
	})
}

// view returns all that the token is shown of the cluster.
func (m *team) view() string {
	var shown strings.Builder
	for _, command := range []string{
		"status", "config get", "namespace ls", "rebalance status", "rebalance plan", "rebalance wait", "fsck", "ls --all-namespaces",
		"-n " + m.name + " ls", "-n " + m.name + " explain k0", "-n " + m.name + " explain missing", "-n " + m.name + " candidates k0",
	} {
		for _, format := range []string{"text", "json"} {
			r := m.ctl(append(strings.Fields(command), "-o", format)...)
			shown.WriteString(r.Stdout + r.Stderr)
		}
	}
	web := &http.Client{Transport: &http.Transport{TLSClientConfig: m.anonymous().Client("localhost"), DisableKeepAlives: true}}
	for _, n := range m.nodes {
		for _, path := range []string{"/", "/key?namespace=" + m.name + "&key=missing", "/live/status", "/live/progress", "/forecast", "/metrics", "/readyz"} {
			request := testproc.Must(http.NewRequestWithContext(m.t.Context(), http.MethodGet, "https://"+n.HTTPAddr+path, nil))
			request.SetBasicAuth(m.name, m.token)
			response := testproc.Must(web.Do(request))
			shown.Write(testproc.Must(io.ReadAll(response.Body)))
			testproc.Check(m.t, response.Body.Close())
		}
	}
	return shown.String()
}

func (s *secured) awaitAdmin(text string, args ...string) {
	await.Until(s.t, func() error {
		if shown := s.admin(0, args...).Stdout; !strings.Contains(shown, text) {
			return fmt.Errorf("%v does not say %q: %s", args, text, shown)
		}
		return nil
	})
}

func TestATokenMovesOnlyItsOwnNamespaces(t *testing.T) {
	t.Parallel()
	s := startSecured(t, 2)
	s.admin(0, "config", "set", "drop-delay", "0s").Want(0)
	s.admin(0, "config", "set", "keep-drops", "false", "--yes").Want(0)
	ours, theirs := s.newTeam("ours"), s.newTeam("zebras")
	testproc.Check(t, ours.store.Write(t.Context(), ours.client, ours.name, teststore.Objects("k", 100)))
	testproc.Check(t, theirs.store.Write(t.Context(), theirs.client, theirs.name, teststore.Objects("zebra", 100)))
	before := len(theirs.store.Inventory(theirs.name, "node2"))
	s.admin(0, "node", "drain", "node2").Want(0)

	handed := s.in("handed")
	mover := ours.startMover("tee -a '" + handed + "' | " + ours.store.Command())
	ours.awaitDrained()
	s.awaitAdmin("tokens for other namespaces", "status")
	s.admin(0, "rebalance", "wait").Want(1, "no mover is connected")
	s.awaitAdmin("false", "config", "get", "keep-drops")

	broken := theirs.startMover("false")
	s.awaitAdmin("zebra", "rebalance", "status")
	s.admin(0, "namespace", "set", theirs.name, "--quota=1KiB", "--replicas=3").Want(0)
	s.awaitAdmin(theirs.name, "status")
	shown := ours.view() + mover.Log() + string(testproc.Must(os.ReadFile(handed)))
	for _, own := range []string{`"namespace":"ours"`, "tasks-failing", "placer_", "<html"} {
		if !strings.Contains(shown, own) {
			t.Errorf("the token was not shown %s", own)
		}
	}
	for line := range strings.Lines(shown) {
		if strings.Contains(line, "zebra") {
			t.Errorf("the token was shown %s", line)
		}
	}
	broken.Kill()
	s.admin(0, "namespace", "set", theirs.name, "--replicas=1", "--yes").Want(0)
	ours.ctl("rebalance", "release", "--yes").Want(0)
	if left := len(theirs.store.Inventory(theirs.name, "node2")); left != before || left == 0 {
		t.Errorf("the other team has %d of its %d objects on node2", left, before)
	}

	// A mover follows its token from one namespace to another.
	mover.Kill()
	idle := s.newTeam("idle")
	idle.startMover(theirs.store.Command())
	s.awaitAdmin("tokens for other namespaces", "status")
	tokens := s.in("node/tokens.yaml")
	write(t, tokens, strings.Replace(string(testproc.Must(os.ReadFile(tokens))), "[idle]", "[zebras, ours]", 1))
	theirs.awaitDrained()
	s.admin(0, "rebalance", "wait").Want(0)

	reader := testproc.Must(secrets.AddToken(tokens, secrets.Grant{Name: "reader", Role: secrets.Read}))
	write(t, s.in("idle"), reader)
	await.Until(t, func() error {
		if r := idle.ctl("mover", "--exec", "true"); r.Code != 4 || !strings.Contains(r.Stderr, "needs write") {
			return fmt.Errorf("a reader's mover exits with %d: %s", r.Code, r.Stderr)
		}
		return nil
	})
}
