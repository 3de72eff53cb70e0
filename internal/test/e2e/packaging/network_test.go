//go:build packaging && linux

package packaging

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/placer/placer/internal/test/await"
	"github.com/placer/placer/internal/test/testproc"
)

// nonRoot is the user of the image and the chart.
const nonRoot = 65532

var namespaces atomic.Int32

// network is a bridge between network namespaces, which reaches nothing else.
type network struct {
	t *testing.T
	// hub has the bridge, at hubIP.
	hub   string
	hosts []*host
	// leased counts the addresses given out. None is used twice.
	leased int
}

const hubIP = "10.0.0.1"

func newNetwork(t *testing.T) *network {
	need(t, "root", "ip", "chroot")
	n := &network{t: t, hub: newNamespace(t), leased: 1}
	ip(t, n.hub, "link add bridge0 type bridge", "addr add "+hubIP+"/24 dev bridge0", "link set bridge0 up")
	return n
}

func newNamespace(t *testing.T) string {
	name := fmt.Sprintf("placer-test-%d-%d", os.Getpid(), namespaces.Add(1))
	run(t, "ip", "netns", "add", name)
	t.Cleanup(func() { run(t, "ip", "netns", "delete", name) })
	ip(t, name, "link set lo up")
	return name
}

func ip(t *testing.T, namespace string, commands ...string) {
	t.Helper()
	cmd := exec.Command("ip", "-netns", namespace, "-batch", "-")
	cmd.Stdin = strings.NewReader(strings.Join(commands, "\n") + "\n")
	testproc.Run(t, cmd).Want(0)
}

// host is a box or a pod: an address, and a root directory that has the two
// programs and little else. Its user can write only to /var/lib/placer.
type host struct {
	*network
	name, namespace, root, ip string
}

func (n *network) addHost(name string) *host {
	t := n.t
	h := &host{network: n, name: name, namespace: newNamespace(t), root: t.TempDir()}
	port := fmt.Sprint("port", len(n.hosts))
	ip(t, n.hub, "link add "+port+" type veth peer name eth0 netns "+h.namespace, "link set "+port+" master bridge0 up")
	testproc.Check(t, os.Chmod(h.root, 0o755), os.MkdirAll(h.in("/usr/bin"), 0o755))
	for _, program := range []string{"placer", "placerctl"} {
		testproc.Check(t, os.Link(filepath.Join(unpacked, program), h.in("/usr/bin/"+program)))
	}
	n.hosts = append(n.hosts, h)
	h.newDisk()
	h.newAddress()
	return h
}

func (h *host) in(path string) string { return filepath.Join(h.root, path) }

func (h *host) newDisk() {
	dir := h.in("/var/lib/placer")
	testproc.Check(h.t, os.RemoveAll(dir), os.MkdirAll(dir, 0o755), os.Chown(dir, nonRoot, nonRoot))
}

// newAddress tells every host by its /etc/hosts. As on Debian, that gives the host's own name as loopback.
func (h *host) newAddress() {
	h.leased++
	h.ip = fmt.Sprint("10.0.0.", h.leased)
	ip(h.t, h.namespace, "addr flush dev eth0", "addr add "+h.ip+"/24 dev eth0", "link set eth0 up")
	for _, reader := range h.hosts {
		text := "127.0.0.1 localhost\n127.0.1.1 " + reader.name + "\n"
		for _, other := range h.hosts {
			if other != reader {
				text += other.ip + " " + other.name + "\n"
			}
		}
		write(h.t, reader.in("/etc/hosts.new"), []byte(text))
		testproc.Check(h.t, os.Rename(reader.in("/etc/hosts.new"), reader.in("/etc/hosts")))
	}
}

func (h *host) command(env []string, command ...string) *exec.Cmd {
	cmd := exec.Command("ip", append([]string{"netns", "exec", h.namespace, "chroot", fmt.Sprintf("--userspec=%d:%[1]d", nonRoot), h.root}, command...)...)
	cmd.Env = env
	return cmd
}

// awaitAlive waits until placerctl's status has so many nodes, all alive, and returns their zones by name.
func awaitAlive(t *testing.T, nodes int, ctl func(...string) testproc.Result) map[string]string {
	t.Helper()
	zones := map[string]string{}
	await.Until(t, func() error {
		r := ctl("-ojson", "--timeout=5s", "status")
		clear(zones)
		for _, status := range testproc.Lines[struct{ Nodes []map[string]any }](r) {
			for _, n := range status.Nodes {
				if n["alive"] == true {
					zones[fmt.Sprint(n["name"])] = fmt.Sprint(n["zone"])
				}
			}
		}
		if len(zones) != nodes {
			return fmt.Errorf("want %d nodes alive: %s%s", nodes, r.Stdout, r.Stderr)
		}
		return nil
	})
	return zones
}
