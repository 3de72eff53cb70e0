//go:build unix && long

package e2e

import (
	"testing"

	"github.com/placer/placer/internal/test/testproc"
)

// For all that the last member knows, the others have gone on without it.
func TestAnEtcdMemberWithoutAQuorumConfirmsNothing(t *testing.T) {
	t.Parallel()
	members := testproc.NewMembers(t, 3)
	for _, m := range members {
		m.Start()
	}
	node := testproc.NewNode(t, "node1", "--etcd=http://"+members[0].Addr)
	node.Start()
	node.AwaitReady()
	node.Ctl("", "place", "k", "1").Want(0)
	node.Ctl("", "locate", "unknown").Want(1)
	members[1].Kill()
	members[2].Kill()
	for _, args := range [][]string{{"locate", "k"}, {"locate", "unknown"}, {"reserve", "k", "1"}} {
		node.Ctl("", append(args, "--timeout=1s")...).Want(3)
	}
}
