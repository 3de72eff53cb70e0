//go:build unix && long

package files

import (
	"errors"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/placer/placer/internal/test/testproc"
)

// needFinalCodes skips a restic before 0.17, which retries every error for a short while.
func needFinalCodes(t *testing.T) {
	need(t, "restic")
	var major, minor int
	testproc.Must(fmt.Sscanf(string(testproc.Must(exec.Command("restic", "version").Output())), "restic %d.%d", &major, &minor))
	if major == 0 && minor < 17 {
		t.Skip("this restic takes no answer as final")
	}
}

func TestResticGivesUpOnlyWhenRetryingCannotHelp(t *testing.T) {
	needFinalCodes(t)
	t.Parallel()
	c, tree := testproc.Start(t, 1), t.TempDir()
	n := c.Nodes[0]
	writeTree(t, tree, "folder", 11)
	testproc.Run(t, resticIn(tree, n.HTTPAddr, "init")).Want(0)
	testproc.Run(t, resticIn(tree, n.HTTPAddr, "backup", ".")).Want(0)
	givesUp := func(t *testing.T, cmd *exec.Cmd) {
		restic := testproc.Spawn(t, "restic", cmd)
		restic.Await(func() error {
			if strings.Contains(restic.Log(), "retrying") {
				t.Fatal("restic tries again")
			}
			if restic.Running() {
				return errors.New("restic is still running")
			}
			return nil
		})
		if restic.Wait() == 0 || !strings.Contains(restic.Log(), "403") {
			t.Error("restic has not failed with 403")
		}
	}

	t.Run("an outage", func(t *testing.T) {
		c.Etcd.Kill()
		restic := testproc.Spawn(t, "restic", resticIn(tree, n.HTTPAddr, "--no-lock", "snapshots"))
		restic.AwaitLog("(503)")
		c.Etcd.Start()
		if restic.Wait() != 0 {
			t.Error("restic has not waited for etcd")
		}
	})
	t.Run("a URL that is no repository's", func(t *testing.T) { givesUp(t, resticIn(tree, n.HTTPAddr+"/restic/a", "snapshots")) })
	t.Run("a lost pack", func(t *testing.T) {
		n.Kill()
		damaged := 0
		for _, file := range testproc.Must(filepath.Glob(filepath.Join(n.DataDir, "objects", "*.obj"))) {
			testproc.Check(t, os.Remove(file))
			damaged++
		}
		if damaged == 0 {
			t.Fatal("no pack has a file of its own")
		}
		n.Restart()
		givesUp(t, resticIn(tree, n.HTTPAddr, "restore", "latest", "--target="+t.TempDir()))
	})
	t.Run("a racing init", func(t *testing.T) {
		givesUp(t, resticIn(tree, balancer(t, func(w http.ResponseWriter, r *http.Request) {
			if r.Method == http.MethodPost && r.URL.RawQuery == "" || r.Method == http.MethodDelete {
				forward(n, w, r)
				return
			}
			// The rest is what this init saw before its rival wrote.
			r.URL.Path = strings.Replace(r.URL.Path, repoPath, "/restic/empty/", 1)
			forward(n, w, r)
		}), "init"))
	})
}
