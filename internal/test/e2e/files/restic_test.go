//go:build unix && long

package files

import (
	"bytes"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"os/exec"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/placer/placer/internal/test/testproc"
)

const repoPath = "/restic/home/"

// resticIn returns a restic command that runs in dir, on the repository at an address.
func resticIn(dir, addr string, args ...string) *exec.Cmd {
	cmd := exec.Command("restic", append([]string{"--no-cache", "--repo=rest:http://" + addr + repoPath}, args...)...)
	cmd.Dir, cmd.Env = dir, []string{"RESTIC_PASSWORD=for this test"}
	return cmd
}

func wantRestore(t *testing.T, n *testproc.Node, tree string) {
	t.Helper()
	restored := t.TempDir()
	testproc.Run(t, resticIn(tree, n.HTTPAddr, "restore", "latest", "--target="+restored)).Want(0)
	wantSameTree(t, tree, restored)
}

// balancer stands before the nodes, and returns its address.
func balancer(t *testing.T, route http.HandlerFunc) string {
	web := httptest.NewServer(route)
	t.Cleanup(web.Close)
	return web.Listener.Addr().String()
}

func forward(n *testproc.Node, w http.ResponseWriter, r *http.Request) {
	httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: n.HTTPAddr}).ServeHTTP(w, r)
}

func TestResticTidiesUpAtAnotherNode(t *testing.T) {
	need(t, "restic")
	t.Parallel()
	c, tree := testproc.Start(t, 2), t.TempDir()
	first, second := c.Nodes[0], c.Nodes[1]
	writeTree(t, tree, "folder", 10)
	testproc.Run(t, resticIn(tree, first.HTTPAddr, "init")).Want(0)

	t.Run("a pack's DELETE arrives after its second POST", func(t *testing.T) {
		var failed atomic.Pointer[string]
		addr := balancer(t, func(w http.ResponseWriter, r *http.Request) {
			switch isPack := strings.HasPrefix(r.URL.Path, repoPath+"data/"); {
			case isPack && r.Method == http.MethodPost && failed.CompareAndSwap(nil, &r.URL.Path):
				forward(first, httptest.NewRecorder(), r)
				w.WriteHeader(http.StatusGatewayTimeout)
			case isPack && r.Method == http.MethodDelete:
				w.WriteHeader(http.StatusGatewayTimeout)
			default:
				forward(first, w, r)
			}
		})
		testproc.Run(t, resticIn(tree, addr, "backup", ".")).Want(0)
		request(t, second, 409, "DELETE", *failed.Load(), nil)
		wantRestore(t, second, tree)
	})

	_, config := request(t, first, 200, "GET", repoPath+"config", nil)
	_, keys := request(t, first, 200, "GET", repoPath+"keys/", nil)
	// initAgain hides the config, as an outage would. Unless the nodes see ?create=true, it is a rival that passed that point first.
	initAgain := func(t *testing.T, nodesSeeCreate, postArrives bool) {
		cmd := resticIn(tree, balancer(t, func(w http.ResponseWriter, r *http.Request) {
			switch isConfig := r.URL.Path == repoPath+"config"; {
			case r.Method == http.MethodHead:
				w.WriteHeader(http.StatusNotFound)
			case r.URL.RawQuery != "" && !nodesSeeCreate:
				w.WriteHeader(http.StatusOK)
			case r.Method == http.MethodPost && isConfig:
				if postArrives {
					forward(first, httptest.NewRecorder(), r)
				}
				w.WriteHeader(http.StatusForbidden) // so that no release of restic tries again
			case r.Method == http.MethodDelete:
				w.WriteHeader(http.StatusOK)
			default:
				forward(first, w, r)
			}
		}), "init")
		cmd.Env = []string{"RESTIC_PASSWORD=another"}
		testproc.Run(t, cmd).Want(1)
		if _, now := request(t, first, 200, "GET", repoPath+"keys/", nil); nodesSeeCreate && !bytes.Equal(now, keys) {
			t.Errorf("the keys were %s, and are %s", keys, now)
		}
		// Later releases of restic send this DELETE, but the init of 0.14 does not.
		request(t, second, 403, "DELETE", repoPath+"config", nil)
		if _, now := request(t, first, 200, "GET", repoPath+"config", nil); !bytes.Equal(now, config) {
			t.Fatal("the config was replaced")
		}
	}
	t.Run("init again", func(t *testing.T) { initAgain(t, true, true) })
	t.Run("a rival init whose POST is lost", func(t *testing.T) { initAgain(t, false, false) })
	t.Run("a rival init whose POST is refused", func(t *testing.T) { initAgain(t, false, true) })
	wantRestore(t, second, tree)
}

func TestResticMigrateReplacesTheConfig(t *testing.T) {
	need(t, "restic")
	t.Parallel()
	n, dir := testproc.Start(t, 1).Nodes[0], t.TempDir()
	testproc.Run(t, resticIn(dir, n.HTTPAddr, "init", "--repository-version=1")).Want(0)
	testproc.Run(t, resticIn(dir, n.HTTPAddr, "migrate", "upgrade_repo_v2")).Want(0)
	if config := testproc.Run(t, resticIn(dir, n.HTTPAddr, "cat", "config")).Want(0).Stdout; !strings.Contains(config, `"version": 2`) {
		t.Errorf("the config is %s", config)
	}
}

func TestResticPrunesNothingWhileANodeAwaitsAdoption(t *testing.T) {
	need(t, "restic")
	t.Parallel()
	c, tree := testproc.Start(t, 1, "--replicas=1"), t.TempDir()
	stays := c.Nodes[0]
	c.Ctl("", "rebalance", "pause").Want(0)
	writeTree(t, tree, "folder", 10)
	testproc.Run(t, resticIn(tree, stays.HTTPAddr, "init")).Want(0)
	testproc.Run(t, resticIn(tree, stays.HTTPAddr, "backup", ".")).Want(0)

	// The snapshot alone goes to a second node, which is the emptier.
	away := c.Join()
	c.AwaitReady()
	snapshot := testproc.Lines[struct{ Key string }](c.Ctl("", "-o", "json", "-n", "restic.home", "ls", "snapshots/").Want(0))[0].Key
	_, content := request(t, stays, 200, "GET", repoPath+snapshot, nil)
	c.Ctl("", "node", "drain", stays.Name).Want(0)
	request(t, stays, 200, "DELETE", repoPath+snapshot, nil)
	request(t, stays, 200, "POST", repoPath+snapshot, bytes.NewReader(content))
	c.Ctl("", "node", "undrain", stays.Name).Want(0)
	c.Ctl("", "rebalance", "resume").Want(0)
	stays.Await(func() error {
		if status := c.Ctl("", "-o", "json", "status").Want(0).Stdout; !strings.Contains(status, `"drops":0`) {
			return fmt.Errorf("the first copy of the snapshot is still there: %s", status)
		}
		return nil
	})

	away.Terminate()
	c.Etcd.Kill()
	testproc.Check(t, os.RemoveAll(c.Etcd.Dir))
	c.Etcd.Start()
	stays.AwaitLog("is empty")
	stays.Ctl("", "recover").Want(0)
	stays.Ctl("", "fsck", "--repair", "--adopt").Want(1, "unchecked")
	stays.Ctl("", "rebalance", "resume").Want(0)
	if _, listing := request(t, stays, 200, "GET", repoPath+"snapshots/", nil); string(listing) != "[]\n" {
		t.Fatalf("the snapshot should be on the other node alone, but the listing is %s", listing)
	}

	// The prune finds all the data unused. One of its deletes comes while the node is away, and one once it is adopted.
	answers, next := make(chan int), make(chan struct{})
	prune := testproc.Spawn(t, "restic prune", resticIn(tree, balancer(t, func(w http.ResponseWriter, r *http.Request) {
		if r.Method != http.MethodDelete || strings.HasPrefix(r.URL.Path, repoPath+"locks/") {
			forward(stays, w, r)
			return
		}
		select {
		case <-next:
			answer := httptest.NewRecorder()
			forward(stays, answer, r)
			w.WriteHeader(http.StatusServiceUnavailable) // so that any release of restic tries again
			answers <- answer.Code
		case <-r.Context().Done():
		}
	}), "prune"))
	wantRefusal := func(when string) {
		prune.Await(func() error {
			select {
			case next <- struct{}{}:
				return nil
			default:
				return errors.New("restic has sent no DELETE")
			}
		})
		if code := <-answers; code != http.StatusForbidden {
			t.Errorf("a DELETE %s gave %d", when, code)
		}
	}
	wantRefusal("while the node is away")
	stays.Ctl("", "rebalance", "pause").Want(0)
	away.Restart()
	c.AwaitReady()
	c.Ctl("", "fsck", "--repair", "--adopt").Want(0)
	wantRefusal("after the adoption")
	prune.Kill()

	testproc.Run(t, resticIn(tree, stays.HTTPAddr, "unlock", "--remove-all")).Want(0)
	wantRestore(t, away, tree)
	// A prune that begins now has seen everything.
	testproc.Run(t, resticIn(tree, away.HTTPAddr, "forget", "--prune", strings.TrimPrefix(snapshot, "snapshots/"))).Want(0)
	if _, packs := request(t, stays, 200, "GET", repoPath+"data/", nil); string(packs) != "[]\n" {
		t.Errorf("the prune left %s", packs)
	}
}
