//go:build unix && long

package files

import (
	"os/exec"
	"strings"
	"testing"

	"github.com/placer/placer/internal/test/testproc"
)

func TestNestedResticRepositoriesLeaveEachOtherAlone(t *testing.T) {
	need(t, "restic")
	t.Parallel()
	c := testproc.Start(t, 1)
	n := c.Nodes[0]
	trees := map[string]string{"team/": t.TempDir(), "team/laptop/": t.TempDir(), "team/notes/": t.TempDir()}
	restic := func(repo string, args ...string) testproc.Result {
		cmd := exec.Command("restic", append([]string{"--no-cache", "--repo=rest:http://" + n.HTTPAddr + "/restic/" + repo}, args...)...)
		cmd.Dir, cmd.Env = trees[repo], []string{"RESTIC_PASSWORD=for " + repo}
		return testproc.Run(t, cmd)
	}
	for repo, tree := range trees {
		writeTree(t, tree, "folder", 10)
		restic(repo, "init").Want(0)
		restic(repo, "backup", ".").Want(0)
	}
	wipe := func(repo string) {
		id := testproc.Lines[struct{ Key string }](c.Ctl("", "-o", "json", "-n", "restic.team", "ls", strings.TrimPrefix(repo, "team/")+"snapshots/").Want(0))[0].Key
		restic(repo, "forget", "--prune", id[strings.LastIndex(id, "/")+1:]).Want(0)
		if _, packs := request(t, n, 200, "GET", "/restic/"+repo+"data/", nil); string(packs) != "[]\n" {
			t.Errorf("the prune of %s left %s", repo, packs)
		}
	}

	// The lock of one repository is no business of the others.
	const lock = "/restic/team/notes/locks/e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855"
	request(t, n, 200, "POST", lock, nil)
	wipe("team/laptop/")
	restic("team/", "check", "--read-data").Want(0)
	wipe("team/")
	restic("team/", "unlock", "--remove-all").Want(0)
	request(t, n, 200, "HEAD", lock, nil)
	restic("team/notes/", "unlock", "--remove-all").Want(0)
	request(t, n, 404, "HEAD", lock, nil)

	restored := t.TempDir()
	restic("team/notes/", "restore", "latest", "--target="+restored).Want(0)
	wantSameTree(t, trees["team/notes/"], restored)

	restic("team/data/", "init").Want(1)
	restic("team/laptop/home/", "init").Want(1)
}
