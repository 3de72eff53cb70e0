//go:build unix

package testproc

import (
	"fmt"
	"log/slog"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"go.etcd.io/etcd/server/v3/embed"
	"go.etcd.io/etcd/server/v3/storage/wal"
)

// memberArgument, with a configuration file, turns the test binary into an etcd member.
const memberArgument = "-testproc.member"

func init() {
	if len(os.Args) != 3 || os.Args[1] != memberArgument {
		return
	}
	wal.SegmentSizeBytes = 4 << 20 // or each start would allocate 128 MB
	config, err := embed.ConfigFromFile(os.Args[2])
	if err == nil {
		var etcd *embed.Etcd
		if etcd, err = embed.StartEtcd(config); err == nil {
			<-etcd.Server.StopNotify()
		}
	}
	slog.Error("etcd has stopped", "error", err)
	os.Exit(1)
}

// Member is one of the processes of an etcd. It keeps its data and addresses across restarts.
type Member struct {
	// Process is the latest one, and nil before the first Start.
	*Process
	Name, Addr, PeerAddr string
	// AdvertisedPeerAddr is where the others reach PeerAddr. It may be changed until any member starts.
	AdvertisedPeerAddr string
	// Settings has further lines for etcd's configuration file.
	Settings string
	// ElectionMs is 1000 unless it is changed.
	ElectionMs int

	t   testing.TB
	dir string
	all []*Member
}

// NewMembers returns the members of one etcd, etcd1 and up, which are not running yet.
func NewMembers(t testing.TB, n int) []*Member {
	t.Helper()
	all := make([]*Member, n)
	for i := range all {
		peer := FreeAddr(t)
		all[i] = &Member{Name: fmt.Sprint("etcd", i+1), Addr: FreeAddr(t), PeerAddr: peer, AdvertisedPeerAddr: peer, ElectionMs: 1000, t: t, dir: t.TempDir(), all: all}
	}
	return all
}

// URL returns the address for clients.
func (m *Member) URL() string { return "http://" + m.Addr }

// Start starts the process, and does not wait for it.
func (m *Member) Start() {
	m.t.Helper()
	var peers []string
	for _, other := range m.all {
		peers = append(peers, other.Name+"=http://"+other.AdvertisedPeerAddr)
	}
	file := filepath.Join(m.dir, "etcd.yaml")
	config := fmt.Appendf(nil, `name: %s
data-dir: %q
listen-client-urls: http://%s
advertise-client-urls: http://%[3]s
listen-peer-urls: http://%s
initial-advertise-peer-urls: http://%s
initial-cluster: %s
heartbeat-interval: 200
election-timeout: %d
pre-vote: true
enable-grpc-gateway: false
logger: zap
log-level: error
%s
`, m.Name, filepath.Join(m.dir, "data"), m.Addr, m.PeerAddr, m.AdvertisedPeerAddr, strings.Join(peers, ","), m.ElectionMs, m.Settings)
	self, err := os.Executable()
	if err == nil {
		err = os.WriteFile(file, config, 0o600)
	}
	if err != nil {
		m.t.Fatal(err)
	}
	cmd := exec.Command(self, memberArgument, file)
	if program := os.Getenv("PLACER_TEST_ETCD"); program != "" {
		cmd = exec.Command(program, "--config-file="+file)
	}
	m.Process = Spawn(m.t, m.Name, cmd)
}
