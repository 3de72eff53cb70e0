//go:build unix && long

package startup

import (
	"crypto/rand"
	"fmt"
	"net/http"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/placer/placer/internal/test/testproc"
)

// objects has managed objects' bytes by key.
type objects map[string]string

// put writes count objects through a node.
func put(t *testing.T, n *testproc.Node, count int) objects {
	t.Helper()
	written := objects{}
	for range count {
		key, data := rand.Text(), rand.Text()+rand.Text()
		if r := n.Request(http.MethodPut, "/objects/blobs/"+key, strings.NewReader(data)); r.Code != http.StatusCreated {
			t.Fatalf("a put through %s gave %d: %s", n.Name, r.Code, r.Body)
		}
		written[key] = data
	}
	return written
}

// wantReadable waits until a node serves every object, and checks that some disk has each.
func (o objects) wantReadable(t *testing.T, through *testproc.Node, disks ...*testproc.Node) {
	t.Helper()
	for key, data := range o {
		through.Await(func() error {
			if code, body, err := through.Get("/objects/blobs/" + key); body != data {
				return fmt.Errorf("%s gives %d %q for %s (%w)", through.Name, code, body, key, err)
			}
			return nil
		})
		if !slices.ContainsFunc(disks, func(n *testproc.Node) bool { return n.Holds([]byte(data)) }) {
			t.Fatalf("no disk has %s", key)
		}
	}
}

// unmount leaves an empty directory at path, until mount hides it again.
func unmount(t *testing.T, path string) (mount func()) {
	t.Helper()
	disk := path + "." + rand.Text()
	testproc.Check(t, os.Rename(path, disk))
	testproc.Check(t, os.Mkdir(path, 0o700))
	return func() {
		testproc.Check(t, os.RemoveAll(path))
		testproc.Check(t, os.Rename(disk, path))
	}
}

func start(n *testproc.Node) {
	n.Start()
	n.AwaitReady()
}
