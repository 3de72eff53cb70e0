//go:build unix && long

package stores

import (
	"bytes"
	"context"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/each"
	"github.com/placer/placer/internal/format/storepath"
	"github.com/placer/placer/internal/test/storeservers"
	"github.com/placer/placer/internal/test/teststore"
)

func TestKeysStayText(t *testing.T) {
	r := withFolders(t, 2)
	objects := map[string][]byte{"a/b": []byte("slash"), "a%2Fb": []byte("percent"), "a b+c?d#é": []byte("odd"), "empty": {}}
	for key, data := range objects {
		r.in(string(data), "put", key, "-").Want(0)
	}
	r.in("x", "put", "../x", "-").Want(2, "would lead to another folder")
	r.in("", "reserve", "a//b", "1").Want(2, "two slashes")
	r.Ctl("x", "-n", "..", "put", "x", "-").Want(2, "would lead to another folder")
	r.in("x", "put", "a", "-").Want(1, "a folder has that name")
	r.in("x", "file", "put", "-", "--name", "f").Want(2, "either managed or external")
	r.settle()
	r.wantExactly(objects, 2)
}

func TestHTTP(t *testing.T) {
	r := withFolders(t, 2)
	n := r.Nodes[0]
	r.plant(r.stores["node2"], "adopted", "0123456789")
	r.ctl("fsck", "--adopt")
	want := func(method, key, body string, code int, header ...string) (string, http.Header) {
		t.Helper()
		request, err := http.NewRequestWithContext(t.Context(), method, "http://"+n.HTTPAddr+"/objects/chunks/"+key, strings.NewReader(body))
		r.Check(err)
		if len(header) > 0 {
			request.Header.Set(header[0], header[1])
		}
		response, err := (&http.Transport{DisableKeepAlives: true}).RoundTrip(request)
		r.Check(err)
		var got bytes.Buffer
		_, err = got.ReadFrom(response.Body)
		if r.Check(err); response.Body.Close() != nil || response.StatusCode != code {
			t.Fatalf("%s %s gave %d %s, want %d", method, key, response.StatusCode, &got, code)
		}
		return got.String(), response.Header
	}
	want("PUT", "put", "0123456789", 201)
	for _, key := range []string{"put", "adopted"} {
		want("PUT", key, "0123456789", 200)
		want("PUT", key, "9876543210", 409)
		got, header := want("GET", key, "", 206, "Range", "bytes=2-4")
		if got != "234" {
			t.Errorf("the range of %s is %q", key, got)
		}
		want("GET", key, "", 304, "If-None-Match", header.Get("ETag"))
		want("DELETE", key, "", 412, "If-Match", `"other"`)
		want("DELETE", key, "", 204, "If-Match", header.Get("ETag"))
		want("GET", key, "", 404)
	}
	r.ctl("rebalance", "resume").Want(0)
	r.settle()
	r.wantExactly(nil, 2)
}

// folderMover is a user's mover for nodes whose addresses are folders. It notes the nodes that it works on.
type folderMover struct {
	mu   sync.Mutex
	done map[string]bool
}

func (m *folderMover) Move(_ context.Context, tasks []client.Task) []error {
	m.mu.Lock()
	defer m.mu.Unlock()
	return each.Map(tasks, func(t client.Task) error {
		m.done[string(t.Op)+" "+t.Node] = true
		path := func(addr string) string {
			return filepath.Join(strings.TrimPrefix(addr, "file://"), t.Namespace, t.Key)
		}
		if t.Op == client.Drop {
			return os.RemoveAll(path(t.NodeAddr))
		}
		data, err := os.ReadFile(path(t.FromAddr))
		if err == nil {
			err = os.MkdirAll(filepath.Dir(path(t.NodeAddr)), 0o777)
		}
		if err != nil {
			return err
		}
		return os.WriteFile(path(t.NodeAddr), data, 0o666)
	})
}

func TestAUsersMoverServesTheNodesWithoutAStore(t *testing.T) {
	r := newRig(t, storepath.Default, "--partitions=4")
	plain := storeservers.Start(t, storeservers.Dir)
	old := r.Join("--store-addr=" + plain.Dir)
	r.stores[old.Name] = plain
	objects := map[string][]byte{}
	for _, o := range teststore.Objects("old", 20) {
		objects[o.Key] = []byte(o.Key)
		_, err := r.Client().Write(t.Context(), namespace, []client.Object{{Key: o.Key, Size: uint64(len(o.Key))}}, func(context.Context, client.Upload) error {
			r.plant(plain, o.Key, o.Key)
			return nil
		})
		r.Check(err)
	}
	r.ctl("rebalance", "pause").Want(0)
	r.join(storeservers.Start(t, storeservers.Dir))
	r.AwaitReady()
	r.in("", "get", "old0").Want(2, "no --store")
	objects["new"] = []byte("new")
	if r.in("new", "put", "new", "-").Want(0); r.holders("new")[0] != "node2" {
		t.Error("a put went to the node without a store")
	}
	r.ctl("node", "drain", "node1").Want(0)
	r.ctl("rebalance", "resume").Want(0)
	r.ctl("rebalance", "wait").Want(1, "needs a mover of your own")

	mover := &folderMover{done: map[string]bool{}}
	stop := teststore.StartMover(t, r.Client(), mover)
	r.settle()
	r.wantExactly(objects, 1)
	r.ctl("node", "undrain", "node1").Want(0)
	r.settle()
	stop()
	if !mover.done["copy node2"] || !mover.done["drop node1"] || !mover.done["copy node1"] || mover.done["drop node2"] {
		t.Errorf("the mover did %v", mover.done)
	}

	old.Flags = append(old.Flags, plain.Flags()...)
	old.Restart()
	r.AwaitReady()
	r.settle()
	if r.wantExactly(objects, 1); r.Status().Unconfirmed > 0 {
		t.Error("the node that was given a store has not confirmed its copies")
	}
}
