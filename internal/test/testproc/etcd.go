//go:build unix

package testproc

import (
	"context"
	"log/slog"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/placer/placer/internal/etcd"
	"github.com/placer/placer/internal/etcd/embedded"
)

// etcdArgument, with a directory, an address and a quota, turns the test binary into an
// etcd. That spares linking a third program.
const etcdArgument = "-testproc.etcd"

func init() {
	if len(os.Args) != 5 || os.Args[1] != etcdArgument {
		return
	}
	quota, _ := strconv.ParseUint(os.Args[4], 10, 64) // command printed it
	if _, err := embedded.Start(context.Background(), embedded.Config{Dir: os.Args[2], Listen: os.Args[3], Quota: quota, Log: slog.Default()}); err != nil {
		slog.Error("starting etcd", "error", err)
		os.Exit(1)
	}
	select {}
}

// Etcd is a one-member etcd that keeps its address across restarts.
type Etcd struct {
	// Process is the latest one, and nil before the first Start.
	*Process
	// Dir holds the data. It may be changed or emptied while etcd is down.
	Dir string
	// Quota is in bytes, for the next Start; 0 is etcd's default.
	Quota uint64
	// Client waits for etcd whenever it is down.
	Client *clientv3.Client

	t              testing.TB
	addr, peerAddr string
}

// NewEtcd returns an etcd that has an address but is not running yet.
func NewEtcd(t testing.TB) *Etcd {
	t.Helper()
	e := &Etcd{t: t, Dir: filepath.Join(t.TempDir(), "etcd"), addr: FreeAddr(t), peerAddr: FreeAddr(t)}
	e.Client = e.Dial()
	return e
}

// Dial returns another client, with a connection of its own.
func (e *Etcd) Dial() *clientv3.Client {
	e.t.Helper()
	client, err := etcd.Dial(etcd.Config{Endpoints: []string{e.URL()}})
	if err != nil {
		e.t.Fatal(err)
	}
	e.t.Cleanup(func() { _ = client.Close() }) // it reports its own cancelled context
	return client
}

// URL returns the address for clients.
func (e *Etcd) URL() string { return "http://" + e.addr }

// Start starts etcd on Dir, and waits until it answers.
func (e *Etcd) Start() {
	e.t.Helper()
	e.Process = Spawn(e.t, "etcd", e.command())
	e.Await(func() error {
		ctx, cancel := context.WithTimeout(e.t.Context(), time.Second)
		defer cancel()
		_, err := e.Client.Get(ctx, "ready")
		return err
	})
}

func (e *Etcd) command() *exec.Cmd {
	e.t.Helper()
	quota := strconv.FormatUint(e.Quota, 10)
	if program := os.Getenv("PLACER_TEST_ETCD"); program != "" {
		peerURL := "http://" + e.peerAddr
		return exec.Command(program, "--name=test", "--data-dir="+e.Dir, "--logger=zap", "--log-level=warn",
			"--listen-client-urls="+e.URL(), "--advertise-client-urls="+e.URL(),
			"--listen-peer-urls="+peerURL, "--initial-advertise-peer-urls="+peerURL, "--initial-cluster=test="+peerURL,
			"--heartbeat-interval=20", "--election-timeout=200", "--quota-backend-bytes="+quota)
	}
	self, err := os.Executable()
	if err != nil {
		e.t.Fatal(err)
	}
	return exec.Command(self, etcdArgument, e.Dir, e.addr, quota)
}
