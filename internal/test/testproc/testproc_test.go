//go:build unix

package testproc

import (
	"bufio"
	"fmt"
	"net"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/placer/placer/internal/test/await"
)

// TestChildrenEndWithAKilledTest runs itself as the test that is killed.
func TestChildrenEndWithAKilledTest(t *testing.T) {
	if addr := os.Getenv("DOOMED_ETCD"); addr != "" {
		etcd := NewEtcd(t)
		etcd.addr = addr
		etcd.Process = Spawn(t, "etcd", etcd.command())
		etcd.Await(func() error {
			conn, err := net.Dial("tcp", addr)
			if err != nil {
				return err
			}
			return conn.Close()
		})
		etcd.Pause()
		k, _ := theKeeper()
		fmt.Println(k.scratch)
		etcd.Wait()
		return
	}

	addr := FreeAddr(t)
	cmd := exec.Command(os.Args[0], "-test.run=^"+t.Name()+"$")
	cmd.Env = []string{"DOOMED_ETCD=" + addr, "TMPDIR=" + t.TempDir()}
	stdout, err := cmd.StdoutPipe()
	if err != nil {
		t.Fatal(err)
	}
	doomed := Spawn(t, "the doomed test", cmd)
	scratch, _ := bufio.NewReader(stdout).ReadString('\n')
	scratch = strings.TrimSpace(scratch)
	if _, err := os.Stat(scratch); err != nil || probe(addr) == nil {
		t.Fatalf("the doomed test has no scratch directory or no etcd: %v", err)
	}

	doomed.Kill()
	await.Until(t, func() error {
		if _, err := os.Stat(scratch); err == nil {
			return fmt.Errorf("%s is still there", scratch)
		}
		return probe(addr)
	})
}

func TestAnAddressIsGivenOutOnce(t *testing.T) {
	seen := map[string]bool{}
	for range 400 { // by chance alone, about 13 would repeat
		addr := FreeAddr(t)
		if seen[addr] {
			t.Fatalf("got %s twice", addr)
		}
		seen[addr] = true
	}
}
