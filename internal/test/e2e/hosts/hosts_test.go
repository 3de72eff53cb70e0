//go:build unix && long

package hosts

import (
	"os"
	"strings"
	"testing"

	"github.com/placer/placer/internal/test/testproc"
)

func TestNodesOfOneHostAreOneZone(t *testing.T) {
	r := newRig(t, "--replicas=2")
	first, second := r.joinOn(""), r.joinOn("")
	r.put(20)
	before := r.status()

	other := r.joinOn("other")
	r.put(20)
	r.settle()
	r.expectCopies(2, r.disksOf(first, second), r.disksOf(other))
	r.expectStatus(testproc.Survives{Nodes: 1, Hosts: 1, Zones: 1}, "nodes node1, node2 share a file system")

	host, err := os.Hostname()
	r.Check(err)
	if n := before.Nodes[0]; before.Survives != (testproc.Survives{Nodes: 1}) || n.Host != host || n.Zone != host {
		t.Errorf("on the host %s alone, status was %+v", host, before)
	}
}

func TestCopiesInAZoneGoToDistinctHosts(t *testing.T) {
	r := newRig(t, "--replicas=2", "--zone=rack")
	a1, a2 := r.joinOn("a"), r.joinOn("a")
	r.put(20)
	r.ctl("rebalance", "pause").Want(0)
	b := r.joinOn("b")
	r.put(20)
	if findings := r.ctl("fsck").Stdout; strings.Count(findings, `"kind":"host"`) != 20 {
		t.Errorf("want fsck to find the 20 objects from before the second host, got\n%s", findings)
	}

	r.ctl("rebalance", "resume").Want(0)
	r.settle()
	r.expectCopies(2, r.disksOf(a1, a2), r.disksOf(b))
	r.ctl("fsck").Want(0)
	r.expectStatus(testproc.Survives{Nodes: 1, Hosts: 1}, "only 1 zone", "share a file system")

	// Host b has a copy of everything, and a second disk there takes half of those.
	if got := r.forecast("--add", "node4:1TiB:rack@b").Objects; got < 18 || got > 22 {
		t.Errorf("a second disk on b is forecast to take %d of 40 objects", got)
	}
	a1.Kill()
	a2.Kill()
	r.readAll()
}

func TestZonesOnOneHostSurviveNoHost(t *testing.T) {
	r := newRig(t, "--replicas=2")
	r.joinOn("a", "--zone=east")
	r.joinOn("a", "--zone=west")
	r.expectStatus(testproc.Survives{Nodes: 1, Zones: 1}, "distinct zones are on one host", "share a file system")
	r.put(1)
	r.expectStatus(testproc.Survives{Nodes: 1, Zones: 1}, "distinct zones are on one host", "share a file system")
}
