//go:build unix

package testproc

import (
	"fmt"
	"io"
	"net/http"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

// Node is a "placer serve" that keeps its data dir across restarts. It is a host
// of its own, unless it is given a --host. Its fields may be changed while it is down.
type Node struct {
	// Process is the latest one, and nil before the first Start.
	*Process
	Name, DataDir              string
	Addr, GossipAddr, HTTPAddr string
	// Flags come last, so they override the fields above.
	Flags []string
	// Env adds to the environment.
	Env []string
	// Program, if set, is run instead of the placer in [BinDir].
	Program string

	t testing.TB
	// etcdListen is for a node that is given no --etcd.
	etcdListen string
}

// NewNode returns a node that has addresses but is not running yet. Without an
// --etcd among flags it embeds one, on a free port.
func NewNode(t testing.TB, name string, flags ...string) *Node {
	t.Helper()
	n := &Node{t: t, Name: name, DataDir: filepath.Join(t.TempDir(), "data"), Flags: flags, etcdListen: FreeAddr(t)}
	n.Move()
	return n
}

// Move gives the node new addresses for its next start.
func (n *Node) Move() {
	n.t.Helper()
	n.Addr, n.GossipAddr, n.HTTPAddr = FreeAddr(n.t), FreeAddr(n.t), FreeAddr(n.t)
}

// Start starts the process, and does not wait for it.
func (n *Node) Start() {
	n.t.Helper()
	program := n.Program
	if program == "" {
		program = filepath.Join(BinDir(n.t), "placer")
	}
	cmd := exec.Command(program, append([]string{
		"serve", "--name=" + n.Name, "--data-dir=" + n.DataDir,
		"--listen=" + n.Addr, "--gossip=" + n.GossipAddr, "--http=" + n.HTTPAddr, "--etcd-listen=" + n.etcdListen,
	}, n.Flags...)...)
	// A variable, unlike a flag, also suits a release that knows no hosts.
	cmd.Env = append([]string{"PLACER_HOST=" + n.Name}, n.Env...)
	n.Process = Spawn(n.t, n.Name, cmd)
}

// Restart kills the node if it runs, starts it at new addresses, and waits until it is ready.
func (n *Node) Restart() {
	n.t.Helper()
	n.Kill()
	n.Move()
	n.Start()
	n.AwaitReady()
}

// WantRefused starts a node that must exit with code 2 without joining, and say why.
func (n *Node) WantRefused(why string) {
	n.t.Helper()
	n.Start()
	n.Await(func() error {
		running := n.Running()
		if strings.Contains(n.Log(), "msg=ready") {
			n.t.Fatalf("%s has joined, and should have said %q", n.Name, why)
		}
		if running {
			return fmt.Errorf("%s is still running", n.Name)
		}
		return nil
	})
	if code := n.Wait(); code != 2 || !strings.Contains(n.Log(), why) {
		n.t.Fatalf("with %q, want exit 2 and %q, got exit %d", n.Flags, why, code)
	}
}

// AwaitReady waits until /readyz says so.
func (n *Node) AwaitReady() {
	n.t.Helper()
	n.Await(func() error {
		code, body, err := n.Get("/readyz")
		if err == nil && code != http.StatusOK {
			err = fmt.Errorf("/readyz of %s: %d %s", n.Name, code, body)
		}
		return err
	})
}

// Get asks the node's HTTP server for path.
func (n *Node) Get(path string) (code int, body string, err error) {
	client := http.Client{Timeout: 30 * time.Second, Transport: &http.Transport{DisableKeepAlives: true}}
	response, err := client.Get("http://" + n.HTTPAddr + path)
	if err != nil {
		return 0, "", err
	}
	defer func() { _ = response.Body.Close() }() // it was only read
	data, err := io.ReadAll(response.Body)
	return response.StatusCode, string(data), err
}

// Response is the whole of an HTTP answer.
type Response struct {
	Code   int
	Header http.Header
	Body   []byte
}

// Request sends path as it is to the node's HTTP server, and follows no redirect.
// It ends the test unless a whole answer arrives.
func (n *Node) Request(method, path string, body io.Reader) Response {
	n.t.Helper()
	request, err := http.NewRequestWithContext(n.t.Context(), method, "http://"+n.HTTPAddr+path, body)
	Check(n.t, err)
	response, err := (&http.Transport{DisableKeepAlives: true}).RoundTrip(request)
	Check(n.t, err)
	defer func() { _ = response.Body.Close() }() // it was only read
	data, err := io.ReadAll(response.Body)
	Check(n.t, err)
	return Response{response.StatusCode, response.Header, data}
}

// EmbeddedEtcdURL returns where the node serves etcd if it has no --etcd.
func (n *Node) EmbeddedEtcdURL() string { return "http://" + n.etcdListen }

// Ctl runs placerctl against this node alone.
func (n *Node) Ctl(stdin string, args ...string) Result {
	n.t.Helper()
	return Ctl(n.t, []string{n.Addr}, stdin, args...)
}
