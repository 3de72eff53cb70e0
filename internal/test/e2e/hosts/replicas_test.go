//go:build unix && long

package hosts

import (
	"testing"

	"github.com/placer/placer/internal/test/testproc"
)

func TestThreePlainNodesOutliveABox(t *testing.T) {
	r := newRig(t)
	a, b, c := r.joinOn("a"), r.joinOn("b"), r.joinOn("c")
	r.put(40)
	r.expectCopies(2, r.disksOf(a), r.disksOf(b), r.disksOf(c))
	if s := r.expectStatus(testproc.Survives{Nodes: 1, Hosts: 1, Zones: 1}); s.Replicas != 1 || s.ManagedReplicas != 2 {
		t.Errorf("status is %+v, want 1 replica, and 2 for managed objects", s)
	}
	if got := a.Ctl("", "config", "get", "replicas").Want(0).Stdout; got != "1\n" {
		t.Errorf("config get replicas prints %q", got)
	}

	type placed struct{ Nodes, Candidates []string }
	r.ctl("place", "external", "1").Want(0)
	if got := testproc.Lines[placed](r.ctl("explain", "external").Want(0))[0]; len(got.Nodes) != 1 || len(got.Candidates) != 2 {
		t.Errorf("an external object has %+v, want 1 holder of 2 candidates", got)
	}
	if got := testproc.Lines[placed](r.ctl("-n", namespace, "candidates", "0").Want(0))[0]; len(got.Candidates) != 3 {
		t.Errorf("a managed object has the candidates %v, want all 3 nodes", got.Candidates)
	}
	if got := r.forecast(); got.Objects > r.objects/2 || len(got.Blockers) > 0 {
		t.Errorf("with both kinds of object whole, the forecast is %+v", got)
	}
	c.Kill()
	r.readAll()
}

func TestASecondNodeBringsASecondCopyForGood(t *testing.T) {
	r := newRig(t)
	a := r.joinOn("a")
	r.put(20)
	r.settle()
	r.expectStatus(testproc.Survives{})
	foreseen := r.forecast("--add", "node2:1TiB")

	b := r.joinOn("b")
	r.settle()
	r.expectCopies(2, r.disksOf(a), r.disksOf(b))
	r.expectStatus(testproc.Survives{Nodes: 1, Hosts: 1, Zones: 1})
	if foreseen.Objects != r.objects {
		t.Errorf("the forecast was of %d copies, and %d were made", foreseen.Objects, r.objects)
	}

	r.ctl("node", "drain", b.Name).Want(0)
	if got := r.forecast(); len(got.Blockers) != 1 || got.Blockers[0].Kind != "too-few-nodes" {
		t.Errorf("draining one of two nodes gives %+v, want it blocked", got)
	}
	b.Kill()
	r.ctl("node", "remove", b.Name, "--lost", "--yes").Want(0)
	if s := r.status(); s.ManagedReplicas != 2 || s.Short != r.objects {
		t.Errorf("with one node left, status is %+v; want every object short of 2 copies", s)
	}
	r.readAll()
}

func TestAnExplicitNumberRulesManagedObjects(t *testing.T) {
	r := newRig(t, "--replicas=1")
	a, b := r.joinOn("a"), r.joinOn("b")
	r.put(20)
	r.expectCopies(1, r.disksOf(a), r.disksOf(b))
	r.expectStatus(testproc.Survives{}, "placerctl config set replicas 2")

	r.ctl("config", "set", "replicas", "auto").Want(0)
	r.settle()
	r.expectCopies(2, r.disksOf(a), r.disksOf(b))
	r.expectStatus(testproc.Survives{Nodes: 1, Hosts: 1, Zones: 1})

	r.ctl("config", "set", "replicas", "1").Want(2, "20 copies")
	if s := r.status(); s.ManagedReplicas != 2 {
		t.Errorf("without consent, managed objects went to %d replicas", s.ManagedReplicas)
	}
}
