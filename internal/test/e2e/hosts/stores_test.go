//go:build unix && long

package hosts

import (
	"errors"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/placer/placer/internal/test/testproc"
)

// dirMover copies and drops files in the directories that are the nodes' store addresses.
const dirMover = `while read -r task; do
	field() { echo "$task" | sed -E 's/.*"'$1'":"?([^",}]*).*/\1/'; }
	file=$(field node_addr)/$(field key)
	if [ "$(field op)" = copy ]; then
		cp "$(field from_addr)/$(field key)" "$file.part" && mv "$file.part" "$file"
	else
		rm -f "$file"
	fi && echo '{"id":'$(field id)',"result":"ok"}'
done`

func TestASecondNodeOnOneStoreIsRefused(t *testing.T) {
	const objects = 20
	r, store := newRig(t), t.TempDir()
	first := r.joinOn("a", "--store-addr="+store)
	var list strings.Builder
	for object := range objects {
		r.Check(os.WriteFile(filepath.Join(store, fmt.Sprint("k", object)), []byte(content(object)), 0o600))
		fmt.Fprintf(&list, `{"key":"k%d","size":%d}`+"\n", object, len(content(object)))
	}
	first.Ctl(list.String(), "place", "-f", "-").Want(0)
	r.ctl("config", "set", "drop-delay", "0s").Want(0)

	second := r.Add("--store-addr=" + store + "/")
	second.Env = first.Env
	second.Start()
	first.Await(func() error {
		if code, _, _ := second.Get("/readyz"); second.Running() && code != http.StatusOK {
			return errors.New("the second node has neither joined nor stopped")
		}
		return nil
	})
	r.AwaitReady()
	testproc.Spawn(t, "mover", testproc.CtlCommand(t, []string{first.Addr}, "mover", "--exec", dirMover))
	r.settle()

	for object := range objects {
		if data, err := os.ReadFile(filepath.Join(store, fmt.Sprint("k", object))); string(data) != content(object) {
			t.Errorf("object %d is gone from the store: %v", object, err)
		}
	}
	if second.Running() || second.Wait() != 2 || !strings.Contains(second.Log(), `names the store of node "node1"`) {
		t.Errorf("want the second node to exit 2 and say why, got\n%s", second.Log())
	}
	if nodes := r.status().Nodes; len(nodes) != 1 {
		t.Errorf("the cluster has the nodes %+v", nodes)
	}
}

func TestALoopbackStoreBelongsToItsHost(t *testing.T) {
	r := newRig(t)
	r.joinOn("a", "--store-addr=localhost:9000")
	b := r.joinOn("b", "--store-addr=localhost:9000")

	twin := r.Add("--host=b", "--store-addr=http://127.0.0.1:9000/")
	twin.WantRefused(`names the store of node "node2"`)

	b.Kill()
	heir := r.Add("--host=b", "--store-addr=localhost:9000", "--replace")
	heir.Name = b.Name
	heir.Start()
	heir.AwaitReady()
}
