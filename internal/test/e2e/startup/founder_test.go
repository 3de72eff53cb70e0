//go:build unix && long

package startup

import (
	"fmt"
	"os"
	"testing"

	"github.com/placer/placer/internal/test/testproc"
)

// foundBeside empties the etcd of two nodes with objects, and lets an empty node found a cluster in it.
func foundBeside(t *testing.T, oldNodesRun bool) (c *testproc.Cluster, written objects, founder *testproc.Node) {
	c = testproc.Start(t, 2, "--replicas=1")
	old := c.Nodes
	written = put(t, old[0], 10)
	for _, n := range old {
		if !oldNodesRun {
			n.Terminate()
		}
	}
	c.Etcd.Kill()
	testproc.Check(t, os.RemoveAll(c.Etcd.Dir))
	c.Etcd.Start()
	founder = c.Join("--watch-path=" + t.TempDir())
	for _, n := range old {
		if !oldNodesRun {
			n.Start()
		}
		n.Await(func() error {
			if code, _, err := n.Get("/readyz"); code != 503 {
				return fmt.Errorf("%s gives %d (%w)", n.Name, code, err)
			}
			return nil
		})
		n.AwaitLog("refuses to use its etcd")
	}
	return c, written, founder
}

func finishRecovery(n *testproc.Node) {
	n.Await(func() error {
		n.Ctl("", "fsck", "--repair", "--adopt")
		if r := n.Ctl("", "rebalance", "resume"); r.Code != 0 {
			return fmt.Errorf("resuming: %s", r.Stderr)
		}
		return nil
	})
}

func TestAnEmptyClusterMakesWayForTheRecovery(t *testing.T) {
	t.Parallel()
	for _, oldNodesRun := range []bool{true, false} {
		t.Run(fmt.Sprint("oldNodesRun=", oldNodesRun), func(t *testing.T) {
			t.Parallel()
			c, written, founder := foundBeside(t, oldNodesRun)
			c.Nodes[0].Ctl("", "recover").Want(0)
			founder.AwaitLog("starting again as a new node")
			c.AwaitReady()
			finishRecovery(c.Nodes[0])
			written.wantReadable(t, founder, c.Nodes...)
			put(t, founder, 3).wantReadable(t, c.Nodes[1], c.Nodes...)
		})
	}
}

func TestAClusterThatHasTakenWritesIsSetAside(t *testing.T) {
	t.Parallel()
	c, written, founder := foundBeside(t, true)
	first, strays := c.Nodes[0], put(t, founder, 100)
	founder.Ctl("", "place", "external", "1").Want(0)

	first.Ctl("", "recover", "--force").Want(1, "--set-aside")
	first.Ctl("", "recover", "--set-aside=default").Want(1, "choose another name")
	founder.Ctl("", "place", "later", "1").Want(0)
	first.Ctl("", "recover", "--set-aside=stray").Want(0)
	finishRecovery(first)
	written.wantReadable(t, first, c.Nodes[:2]...)

	founder.Await(func() error {
		if r := founder.Ctl("", "locate", "external"); r.Code != 3 {
			return fmt.Errorf("the founder still answers, with exit %d", r.Code)
		}
		return nil
	})
	founder.Ctl("", "locate", "external").Want(3, "--cluster stray")
	founder.Ctl("", "recover").Want(1, "another cluster")
	founder.Flags = append(founder.Flags, "--cluster=stray")
	founder.Restart()
	strays.wantReadable(t, founder, founder)
	founder.Ctl("", "locate", "external", "later").Want(0)
	founder.Ctl("", "fsck").Want(0)
}
