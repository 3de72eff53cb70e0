//go:build unix

package e2e

import (
	"testing"

	"github.com/placer/placer/internal/testproc"
)

func TestARestartedNodeKeepsItsRecords(t *testing.T) {
	c := testproc.Start(t, 3, "--replicas", "2")
	c.Nodes[0].Kill()
	c.Ctl("a 1KB\n", "place", "-f", "-").Want(0)
	c.Nodes[0].Restart()
	c.Nodes[0].Ctl("", "locate", "a").Want(0)
}
