//go:build unix && long

package e2e

import (
	"fmt"
	"net/http"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/placer/placer/internal/test/testproc"
)

// wantRefusal checks that n tells callers, probes and its log why it does not serve.
func wantRefusal(t *testing.T, n *testproc.Node, why string) {
	t.Helper()
	n.Await(func() error {
		r := n.Ctl("", "place", "new", "1")
		if r.Code == 0 {
			t.Fatalf("%s took a write", n.Name)
		}
		if r.Code != 3 || !strings.Contains(r.Stderr, why) {
			return fmt.Errorf("want exit 3 with %q, got exit %d: %s", why, r.Code, r.Stderr)
		}
		return nil
	})
	n.Ctl("", "locate", "unknown").Want(3, why) // and not "missing"
	n.AwaitLog("refuses to use its etcd")
	n.Await(func() error {
		if code, body, err := n.Get("/readyz"); code != http.StatusServiceUnavailable || !strings.Contains(body, why) {
			return fmt.Errorf("/readyz gives %d %q, %w", code, body, err)
		}
		return nil
	})
}

// revision rises with every write to etcd.
func revision(t testing.TB, etcd *testproc.Etcd) int64 {
	t.Helper()
	response, err := etcd.Client.Get(t.Context(), "/", clientv3.WithCountOnly())
	if err != nil {
		t.Fatal(err)
	}
	return response.Header.Revision
}

func TestTheWrongEtcdIsRefused(t *testing.T) {
	t.Parallel()
	for _, tc := range []struct {
		name, why string
		// prepare fills the data dir of the etcd that takes the right one's address.
		prepare func(t *testing.T) (dir string)
	}{
		{"empty", "is empty", func(t *testing.T) string { return filepath.Join(t.TempDir(), "etcd") }},
		{"another cluster's", "holds another cluster", func(t *testing.T) string {
			other := testproc.Start(t, 1)
			other.Ctl("", "place", "theirs", "1").Want(0)
			killAtOnce(other.Etcd.Process, other.Nodes[0].Process)
			return other.Etcd.Dir
		}},
	} {
		t.Run(tc.name, func(t *testing.T) {
			t.Parallel()
			wrong := tc.prepare(t)
			c := testproc.Start(t, 2)
			placed := place(t, c.Client(), chunks(1, 1000))
			running, restarted := c.Nodes[0], c.Nodes[1]
			swap := func(dir string) (old string) {
				c.Etcd.Kill()
				old, c.Etcd.Dir = c.Etcd.Dir, dir
				return old
			}

			killAtOnce(restarted.Process)
			running.Pause() // so that the revision is read before any node could write
			right := swap(wrong)
			c.Etcd.Start()
			before := revision(t, c.Etcd)
			running.Resume()
			restarted.Start()
			wantRefusal(t, running, tc.why)
			wantRefusal(t, restarted, tc.why)
			if after := revision(t, c.Etcd); after != before {
				t.Errorf("the nodes made %d writes to the wrong etcd", after-before)
			}

			swap(right)
			c.Etcd.Start()
			c.AwaitReady()
			wantStored(t, c.Client(), placed)
			c.Ctl("", "place", "new", "1").Want(0)
		})
	}
}

func TestAnEtcdRestoredToAnEarlierStateIsRefused(t *testing.T) {
	t.Parallel()
	c := testproc.Start(t, 1)
	n := c.Nodes[0]
	place(t, c.Client(), chunks(1, 1000))
	c.Etcd.Kill()
	backup := testproc.CopyDir(t, c.Etcd.Dir)
	c.Etcd.Start()
	place(t, c.Client(), chunks(2, 1000))

	c.Etcd.Kill()
	c.Etcd.Dir = backup
	c.Etcd.Start()
	wantRefusal(t, n, "is behind")
	n.Terminate()
	n.Start()
	wantRefusal(t, n, "is behind")
}

func TestAForgottenFlagStartsNoNewCluster(t *testing.T) {
	t.Parallel()
	c := testproc.Start(t, 1)
	n, flags := c.Nodes[0], c.Nodes[0].Flags
	placed := place(t, c.Client(), chunks(1, 100))
	withoutEtcd := slices.DeleteFunc(slices.Clone(flags), func(flag string) bool { return strings.HasPrefix(flag, "--etcd=") })
	for _, n.Flags = range [][]string{withoutEtcd, append(flags, "--cluster=typo")} {
		n.Terminate()
		n.Start()
		wantRefusal(t, n, "is empty")
	}
	n.Flags = flags
	n.Restart()
	wantStored(t, c.Client(), placed)
}
