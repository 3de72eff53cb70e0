//go:build linux && long

package embedded_test

import (
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/placer/placer/internal/etcd/embedded"
	"github.com/placer/placer/internal/test/testproc"
)

// Go reads the proxy variables once, so the members run in a process of their own.
func TestMembersIgnoreTheProxyVariables(t *testing.T) {
	const child = "MEMBERS_BEHIND_A_PROXY"
	if os.Getenv(child) != "" {
		startMembers(t)
		return
	}
	var proxied atomic.Int32
	proxy := httptest.NewUnstartedServer(nil)
	cmd := exec.Command(testproc.Must(os.Executable()), "-test.run=^"+t.Name()+"$")
	cmd.Env = []string{child + "=1", "HTTP_PROXY=http://" + proxy.Listener.Addr().String(), "NO_PROXY=", "no_proxy="}
	members := testproc.Spawn(t, "members", cmd)
	proxy.Config.Handler = http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		proxied.Add(1)
		w.WriteHeader(http.StatusBadGateway)
		members.Kill()
	})
	proxy.Start()
	defer proxy.Close()
	if code := members.Wait(); code != 0 || proxied.Load() > 0 {
		t.Errorf("the members ended with exit %d, after %d requests to the proxy", code, proxied.Load())
	}
}

func startMembers(t *testing.T) {
	var peers []embedded.Peer
	for i := range 3 {
		// Go never proxies 127.0.0.1. This is another name for it, which Go does proxy.
		_, port, _ := net.SplitHostPort(testproc.FreeAddr(t))
		peers = append(peers, embedded.Peer{Name: fmt.Sprint("box", i), Host: "0.0.0.0", Port: port})
	}
	var starting sync.WaitGroup
	for _, p := range peers {
		config := embedded.Config{Dir: t.TempDir(), Listen: testproc.FreeAddr(t), Log: slog.Default(), Member: &embedded.Membership{
			Self: p, Peers: peers, Listen: "127.0.0.1:" + p.Port, Waiting: func(error) {},
		}}
		starting.Go(func() {
			if member, err := embedded.Start(t.Context(), config); err != nil {
				t.Error(err)
			} else {
				t.Cleanup(member.Close)
			}
		})
	}
	starting.Wait()
}
