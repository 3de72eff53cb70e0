//go:build linux && long

package hosts

import (
	"fmt"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/placer/placer/internal/test/await"
	"github.com/placer/placer/internal/test/testproc"
)

// box is a machine whose nodes share a configuration. It has a loopback address of its own, so its default ports are free.
type box struct {
	t       *testing.T
	ip, dir string
}

func newBox(t *testing.T, number int) box {
	t.Parallel()
	b := box{t, fmt.Sprintf("127.%d.%d.%d", number, os.Getpid()>>8&255, os.Getpid()&255), t.TempDir()}
	config := fmt.Sprintf("name: box\nhost: box\npartitions: 4\nlisten: %s:auto\ngossip: %[1]s:auto\nhttp: %[1]s:auto\netcd-listen: %[1]s:2379\n", b.ip)
	testproc.Check(t, os.WriteFile(filepath.Join(b.dir, "placer.yaml"), []byte(config), 0o600))
	return b
}

func (b box) serve(dataDir string, flags ...string) *testproc.Process {
	args := append([]string{"serve", "--config", filepath.Join(b.dir, "placer.yaml"), "--data-dir", filepath.Join(b.dir, dataDir)}, flags...)
	return testproc.Spawn(b.t, dataDir, exec.Command(filepath.Join(testproc.BinDir(b.t), "placer"), args...))
}

func (b box) disk(name string, flags ...string) *testproc.Process {
	return b.serve(name, append(flags, "--disk", name)...)
}

// ports waits until so many nodes are alive, and returns their gRPC ports by name.
func (b box) ports(alive int) map[string]string {
	b.t.Helper()
	type node struct {
		Name, Addr string
		Alive      bool
	}
	ports := map[string]string{}
	await.Until(b.t, func() error {
		clear(ports)
		r := testproc.Ctl(b.t, []string{b.ip + ":7400"}, "", "-o", "json", "status")
		for _, status := range testproc.Lines[struct{ Nodes []node }](r) {
			for _, n := range status.Nodes {
				if n.Alive {
					ports[n.Name] = strings.TrimPrefix(n.Addr, b.ip+":")
				}
			}
		}
		if len(ports) != alive {
			return fmt.Errorf("want %d nodes alive: %s%s", alive, r.Stdout, r.Stderr)
		}
		return nil
	})
	return ports
}

func TestDisksFindPortsAndKeepThem(t *testing.T) {
	b := newBox(t, 15)
	// The disks start together, and leave the default ports to the node that has the etcd.
	disks := map[string]*testproc.Process{"a": b.disk("a"), "b": b.disk("b"), "c": b.disk("c")}
	for _, disk := range disks {
		disk.AwaitLog("cannot join yet")
	}
	b.serve("plain", "--listen", b.ip+":7400")
	first := b.ports(4)
	if got := slices.Sorted(maps.Values(first)); first["box"] != "7400" || !slices.Equal(got, []string{"7400", "7404", "7408", "7412"}) {
		t.Fatalf("the ports are %v", first)
	}

	// The highest port comes back first, and does not take a lower one that is free.
	names := slices.SortedFunc(maps.Keys(disks), func(x, y string) int { return strings.Compare(first["box-"+y], first["box-"+x]) })
	for _, disk := range disks {
		disk.Terminate()
	}
	for _, name := range names {
		disks[name] = b.disk(name)
		disks[name].AwaitLog("msg=ready")
	}
	if again := b.ports(4); !maps.Equal(again, first) {
		t.Fatalf("the ports were %v, and after a restart are %v", first, again)
	}

	// A new disk takes the ports of a stopped one, which then moves and says so.
	disks["a"].Terminate()
	b.disk("d").AwaitLog("msg=ready")
	moved := b.disk("a")
	moved.AwaitLog("are taken, so it has moved")
	moved.AwaitLog("msg=ready")
	if last := b.ports(5); last["box-d"] != first["box-a"] || last["box-a"] != "7416" {
		t.Fatalf("the ports were %v, and are now %v", first, last)
	}

	named := b.disk("e", "--listen", b.ip+":7400")
	if code := named.Wait(); code != 2 || !strings.Contains(named.Log(), "address already in use") {
		t.Errorf("with a named port that is taken, the node exits with %d:\n%s", code, named.Log())
	}
}

func TestADiskRefusesWhatCannotWork(t *testing.T) {
	b := newBox(t, 16)
	for flag, want := range map[string]string{
		"--disk=":                            "--disk may not be empty",
		"--advertise-http=" + b.ip + ":7402": "give only the host",
		"--etcd-peers=box-a=" + b.ip + ":2380,box-b=" + b.ip + ":2381,box-c=" + b.ip + ":2382": "name one disk of each machine",
	} {
		p := b.serve("a", "--disk=a", flag)
		if code := p.Wait(); code != 2 || !strings.Contains(p.Log(), want) {
			t.Errorf("with %s, want exit 2 and %q, got %d:\n%s", flag, want, code, p.Log())
		}
	}
}
