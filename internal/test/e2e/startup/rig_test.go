//go:build unix && long

package startup

import (
	"crypto/rand"
	"fmt"
	"io"
	"net/http"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/placer/placer/internal/test/testproc"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// objects has managed objects' bytes by key.
type objects map[string]string

// put writes count objects through a node.
func put(t *testing.T, n *testproc.Node, count int) objects {
	t.Helper()
	written := objects{}
	for range count {
		key, data := rand.Text(), rand.Text()+rand.Text()
		request, err := http.NewRequestWithContext(t.Context(), http.MethodPut, "http://"+n.HTTPAddr+"/objects/blobs/"+key, strings.NewReader(data))
		check(t, err)
		request.Close = true
		response, err := http.DefaultClient.Do(request)
		check(t, err)
		body, _ := io.ReadAll(response.Body)
		if check(t, response.Body.Close()); response.StatusCode != http.StatusCreated {
			t.Fatalf("a put through %s gave %s: %s", n.Name, response.Status, body)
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

// refused starts a node that must end without joining, and say why.
func refused(t *testing.T, n *testproc.Node, why string) {
	t.Helper()
	n.Start()
	n.Await(func() error {
		if strings.Contains(n.Log(), "msg=ready") {
			t.Fatalf("%s has joined, and should have said %q", n.Name, why)
		}
		if n.Running() {
			return fmt.Errorf("%s is still running", n.Name)
		}
		return nil
	})
	if code := n.Wait(); code != 2 || !strings.Contains(n.Log(), why) {
		t.Fatalf("want exit 2 with %q, got exit %d", why, code)
	}
}

// unmount leaves an empty directory at path, until mount hides it again.
func unmount(t *testing.T, path string) (mount func()) {
	t.Helper()
	disk := path + "." + rand.Text()
	check(t, os.Rename(path, disk))
	check(t, os.Mkdir(path, 0o700))
	return func() {
		check(t, os.RemoveAll(path))
		check(t, os.Rename(disk, path))
	}
}

func start(n *testproc.Node) {
	n.Start()
	n.AwaitReady()
}
