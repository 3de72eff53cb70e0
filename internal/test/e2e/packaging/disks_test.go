//go:build packaging && linux

package packaging

import (
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"

	"github.com/placer/placer/internal/test/testproc"
)

// diskSetting returns a setting of the template unit, as it is for one disk.
func diskSetting(name, disk string) string {
	unit := testproc.Must(os.ReadFile(unpacked + "/systemd/placer@.service"))
	return strings.ReplaceAll(string(regexp.MustCompile(`(?m)^` + name + `=(.*)`).FindSubmatch(unit)[1]), "%i", disk)
}

// TestADiskMustBeMounted has systemd judge the unit's assertion, before and after a mount that only this test sees.
func TestADiskMustBeMounted(t *testing.T) {
	t.Parallel()
	need(t, "root", "unshare", "systemd-analyze")
	const script = `mount -t tmpfs none /srv; mkdir -p /srv/placer/disk1
		systemd-analyze condition "$0" >&2 || echo refused
		mount -t tmpfs none /srv/placer/disk1
		systemd-analyze condition "$0" >&2 && echo started`
	assertion := "AssertPathIsMountPoint=" + diskSetting("AssertPathIsMountPoint", "disk1")
	if r := testproc.Run(t, exec.Command("unshare", "--mount", "sh", "-ec", script, assertion)); r.Stdout != "refused\nstarted\n" {
		t.Errorf("got %q:\n%s", r.Stdout, r.Stderr)
	}
}

// TestThreeBoxesOfTwoDisks runs the template unit's command, with one configuration for all six nodes.
func TestThreeBoxesOfTwoDisks(t *testing.T) {
	t.Parallel()
	const config = `etcd-peers: [box1-disk1=box1:2380, box2-disk1=box2:2380, box3-disk1=box3:2380]
secrets: /etc/placer/secrets
listen: 0.0.0.0:auto
gossip: 0.0.0.0:auto
http: 0.0.0.0:auto
`
	n, secrets := newNetwork(t), makeSecrets(t)
	boxes := []*host{n.addHost("box1"), n.addHost("box2"), n.addHost("box3")}
	var nodes []*testproc.Process
	for _, box := range boxes {
		write(t, box.in("/etc/placer/placer.yaml"), []byte(config))
		testproc.Check(t, os.CopyFS(box.in("/etc/placer/secrets"), os.DirFS(secrets+"/node")), os.CopyFS(box.in("/admin"), os.DirFS(secrets+"/admin")))
		for _, disk := range []string{"disk1", "disk2"} {
			// The box has neither the program install nor a user named placer.
			prepare := strings.NewReplacer("+", "", "-o placer", fmt.Sprint("-o ", nonRoot), "/srv", box.in("/srv")).Replace(diskSetting("ExecStartPre", disk))
			run(t, strings.Fields(prepare)...)
			env := []string{"PLACER_NAME=" + box.name, "PLACER_HOST=" + box.name}
			nodes = append(nodes, testproc.Spawn(t, box.name+"-"+disk, box.command(env, strings.Fields(diskSetting("ExecStart", disk))...)))
		}
	}
	ctl := func(addrs string, args ...string) testproc.Result {
		env := []string{"PLACER_CREDENTIALS=/admin", "PLACER_ADDR=" + addrs}
		return testproc.Run(t, boxes[2].command(env, append([]string{"placerctl", "--timeout=90s"}, args...)...))
	}
	for _, box := range boxes {
		zones := awaitAlive(t, 6, func(args ...string) testproc.Result { return ctl(box.name+":7400", args...) })
		if zones[box.name+"-disk1"] != box.name || zones[box.name+"-disk2"] != box.name {
			t.Errorf("the nodes' zones are %v", zones)
		}
	}
	wantIn(t, ctl("box1:7400", "-ojson", "status").Want(0).Stdout, `"members":3`)
	ctl("box1:7400", "place", "before", "1KB").Want(0)

	// box3's second disk has no member of etcd, and goes on without box1's.
	ip(t, boxes[0].namespace, "link set eth0 down")
	nodes[0].Kill()
	nodes[1].Kill()
	for _, addr := range []string{"box3:7400", "box3:7404"} {
		ctl(addr, "place", "after-"+addr, "1KB").Want(0)
		ctl(addr, "locate", "before").Want(0)
	}
}
