//go:build unix && long

package files

import (
	"bytes"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/placer/placer/internal/test/testproc"
)

func TestRestic(t *testing.T) {
	need(t, "restic")
	t.Parallel()
	c := testproc.Start(t, 3, "--replicas=2")
	tree := t.TempDir()
	restic := func(n *testproc.Node, args ...string) testproc.Result {
		cmd := exec.Command("restic", append([]string{"--no-cache", "--repo=rest:http://" + n.HTTPAddr + "/restic/home/"}, args...)...)
		cmd.Dir, cmd.Env = tree, []string{"RESTIC_PASSWORD=for this test"}
		return testproc.Run(t, cmd)
	}
	bytesStored := func() (total uint64) {
		for _, r := range testproc.Lines[struct{ Size uint64 }](c.Ctl("", "-o", "json", "-n", "restic.home", "ls").Want(0)) {
			total += r.Size
		}
		return total
	}

	restic(c.Nodes[0], "init").Want(0)
	writeTree(t, tree, "kept", 10)
	writeTree(t, tree, "removed", 20)
	restic(c.Nodes[1], "backup", ".").Want(0)

	appendOnly := c.Join("--restic-append-only")
	testproc.Check(t, os.RemoveAll(filepath.Join(tree, "removed")))
	writeTree(t, tree, "added", 30)
	restic(appendOnly, "backup", ".").Want(0)
	request(t, appendOnly, 403, "DELETE", "/restic/home/config", nil)
	c.Ctl("", "rebalance", "wait").Want(0)

	// The dead node has a copy of the config, without which restic does nothing.
	holder := testproc.Lines[struct{ Nodes []string }](c.Ctl("", "-o", "json", "-n", "restic.home", "locate", "config").Want(0))[0].Nodes
	for _, n := range c.Nodes[:3] {
		if n.Name == holder[0] || n.Name == holder[1] {
			n.Kill()
			break
		}
	}
	before, left := bytesStored(), c.Running()
	restic(left[0], "forget", "--keep-last=1", "--prune", "--max-unused=0").Want(0)
	if after := bytesStored(); after > before-3<<20 {
		t.Errorf("the prune left %d of %d bytes", after, before)
	}
	restic(left[1], "check", "--read-data").Want(0)
	restored := t.TempDir()
	restic(appendOnly, "restore", "latest", "--target="+restored).Want(0)
	wantSameTree(t, tree, restored)
}

func TestCasync(t *testing.T) {
	need(t, "casync")
	t.Parallel()
	c := testproc.Start(t, 2)
	tree, made, restored := t.TempDir(), t.TempDir(), t.TempDir()
	writeTree(t, tree, "folder", 10)
	testproc.Run(t, exec.Command("casync", "make", "--without=privileged", "--store="+made+"/store", made+"/tree.caidx", tree)).Want(0)
	for path, data := range readTree(t, made) {
		unknownLength := struct{ io.Reader }{bytes.NewReader(data)}
		request(t, c.Nodes[0], 201, "PUT", "/objects/casync/"+path, unknownLength)
	}
	testproc.Check(t, os.RemoveAll(made))
	url := "http://" + c.Nodes[1].HTTPAddr + "/objects/casync/"
	testproc.Run(t, exec.Command("casync", "extract", "--store="+url+"store", url+"tree.caidx", restored)).Want(0)
	wantSameTree(t, tree, restored)
}
