//go:build unix && long

package namespaces

import (
	"net/http"
	"testing"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/placer/placer/internal/test/testproc"
)

func TestRecoveringThroughANodeThatWasAwayKeepsTheLatestPolicies(t *testing.T) {
	t.Parallel()
	c := testproc.Start(t, 3, "--partitions=4", "--class=hdd")
	away := c.Join("--class=ssd")
	c.JSON("namespace create reused --class hdd").Want(0)
	c.JSON("namespace create raised --class hdd --replicas 1").Want(0)
	wantHTTP(t, c.Nodes[0], http.MethodPut, "reused/old", "old", http.StatusCreated, "")
	c.JSON("rebalance pause").Want(0)
	away.Ctl("", "namespace", "rm", "reused", "--yes", "--timeout=2s").Want(0, "paused")
	away.Terminate()

	c.JSON("rebalance resume").Want(0)
	c.JSON("namespace rm reused --yes").Want(0)
	c.JSON("namespace create reused --class hdd --replicas 3").Want(0)
	c.JSON("namespace set raised --replicas 3").Want(0)
	for _, name := range []string{"raised", "reused"} {
		wantHTTP(t, c.Nodes[0], http.MethodPut, name+"/k", name, http.StatusCreated, "")
	}
	for _, n := range c.Running() {
		n.Terminate()
	}
	testproc.Must(c.Etcd.Client.Delete(t.Context(), "/placer/", clientv3.WithPrefix()))
	for _, n := range c.Nodes {
		n.Start()
		n.AwaitLog("is empty")
	}

	away.Ctl("", "recover").Want(0)
	c.AwaitReady()
	c.JSON("fsck --repair --adopt").Want(0)
	c.JSON("rebalance resume").Want(0)
	c.JSON("rebalance wait").Want(0)
	wantListed(t, c,
		listed{Name: "raised", Kind: "managed", Class: "hdd", Objects: 1, Bytes: 6, Replicas: 3},
		listed{Name: "reused", Kind: "managed", Class: "hdd", Objects: 1, Bytes: 6, Replicas: 3})
	for _, n := range c.Nodes[:3] {
		if got := c.Status().Node(n.Name).Objects; got != 2 {
			t.Errorf("%s has %d copies, want 2", n.Name, got)
		}
	}
}

func TestANodesClassCanBeTakenAway(t *testing.T) {
	t.Parallel()
	c := testproc.Start(t, 1, "--partitions=4", "--class=ssd")
	c.JSON("node set node1 --class", "").Want(0)
	c.JSON("namespace create fast --class ssd").Want(2, "no node has the class")
	c.Nodes[0].Restart()
	c.Nodes[0].AwaitLog(`from="" to=ssd`)
}
