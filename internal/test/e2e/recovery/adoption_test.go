//go:build unix && long

package recovery_test

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/test/testcluster"
	"github.com/placer/placer/internal/test/testproc"
)

func emptyEtcd(t *testing.T, c *testproc.Cluster) {
	c.Etcd.Kill()
	testproc.Check(t, os.RemoveAll(c.Etcd.Dir))
	c.Etcd.Start()
}

// heldBy returns one of some blobs of the namespace "kept" that a node holds.
func heldBy(t *testing.T, n *testproc.Node, blobs []client.Blob) client.Blob {
	t.Helper()
	key := testproc.Lines[location](n.Ctl("", "-o", "json", "-n", "kept", "ls", "--node", n.Name).Want(0))[0].Key
	return blobs[slices.IndexFunc(blobs, func(b client.Blob) bool { return b.Key == key })]
}

func TestAKeyOnAnUnadoptedNodeIsNeitherMissingNorFree(t *testing.T) {
	t.Parallel()
	c := testproc.Start(t, 1, "--replicas=1")
	c.Ctl("", "rebalance", "pause").Want(0)
	c.Ctl("a file", "file", "put", "-", "--name=f").Want(0)
	stays, away, kept := c.Nodes[0], c.Join(), blobs("k", 40)
	c.AwaitReady()
	testproc.Must(c.Client().PutBatch(t.Context(), "kept", kept))
	here, there := heldBy(t, stays, kept), heldBy(t, away, kept)
	away.Terminate()
	emptyEtcd(t, c)
	stays.AwaitLog("is empty")
	stays.Ctl("", "recover").Want(0)

	cl := testcluster.Dial(t, stays.Addr)
	put := func(key, data string) error {
		_, err := cl.Put(t.Context(), "kept", key, strings.NewReader(data), client.PutOptions{})
		return err
	}
	wantUnknown := func(when string) {
		t.Helper()
		_, statErr := cl.Stat(t.Context(), "kept", there.Key)
		for what, err := range map[string]error{"a read": statErr, "a put": put(there.Key, "other bytes")} {
			if !errors.Is(err, client.ErrIncomplete) || !strings.Contains(err.Error(), "fsck --repair --adopt") {
				t.Errorf("%s %s: %v", what, when, err)
			}
		}
		stays.Ctl("", "-n", "kept", "locate", there.Key).Want(3, away.Name)
		stays.Ctl("", "-n", "kept", "explain", there.Key).Want(3, away.Name)
		stays.Ctl("", "-n", "kept", "delete", there.Key).Want(3, away.Name)
		stays.Ctl("", "-n", "kept", "ls").Want(3, "incomplete", away.Name)
	}
	wantUnknown("before any adoption")
	stays.Ctl("", "fsck", "--repair", "--adopt").Want(1, "unchecked")
	stays.Ctl("", "rebalance", "resume").Want(0)
	wantUnknown("after resuming")
	if code, body, err := stays.Get("/objects/kept/" + there.Key); code != 503 {
		t.Errorf("HTTP gave %d %s, %v", code, body, err)
	}

	stays.Ctl("", "node", "remove", "--lost", away.Name).Want(2, "has not been adopted", "--yes")

	// What is safe goes on.
	named := client.Blob{Key: fmt.Sprintf("data/%x", sha256.Sum256([]byte("named"))), Data: []byte("named")}
	testproc.Check(t, errors.Join(put(named.Key, "named"), put(here.Key, string(here.Data))))
	wantBlobs(t, cl, []client.Blob{here, named})
	stays.Ctl("", "-n", "external", "place", "k", "1").Want(0)
	stays.Ctl("", "-n", "external", "locate", "unknown").Want(1)
	if got := stays.Ctl("", "file", "get", "f").Want(0, "unconfirmed").Stdout; got != "a file" {
		t.Errorf("the file reads %q", got)
	}
	if listed := stays.Ctl("", "-o", "json", "file", "ls").Want(3, "incomplete").Stdout; !strings.Contains(listed, `"name":"f"`) {
		t.Errorf("the files are %s", listed)
	}

	// A node that is back can say which keys it does not have.
	stays.Ctl("", "rebalance", "pause").Want(0)
	away.Restart()
	c.AwaitReady()
	wantUnknown("with the node back")
	stays.Ctl("", "-n", "kept", "locate", "new").Want(1)
	testproc.Check(t, put("new", "new"))
	stays.Ctl("", "fsck", "--repair", "--adopt").Want(0)
	stays.Ctl("", "-n", "kept", "ls").Want(0)
	wantBlobs(t, cl, kept)
}

func TestACollectionFromBeforeARecoveryDeletesNothing(t *testing.T) {
	t.Parallel()
	c := testproc.Start(t, 1)
	cl, kept := c.Client(), blobs("k", 1)
	testproc.Must(cl.PutBatch(t.Context(), "kept", kept))
	restore := backUp(t, c.Etcd)
	epoch := testproc.Must(cl.BeginCollection(t.Context(), "kept"))
	testproc.Must(cl.PutBatch(t.Context(), "kept", kept)) // the restore loses the stamp of this hit
	restore()
	awaitRefusal(c, "is behind")
	c.Ctl("", "recover").Want(0)
	c.Ctl("", "fsck", "--repair", "--adopt").Want(0)
	c.Ctl("", "rebalance", "resume").Want(0)

	c.Ctl("", "-n", "kept", "delete", "--unused-since", fmt.Sprint(epoch), kept[0].Key).Want(1, "begin the collection again")
	wantBlobs(t, cl, kept)
	epoch = testproc.Must(cl.BeginCollection(t.Context(), "kept"))
	c.Ctl("", "-n", "kept", "delete", "--unused-since", fmt.Sprint(epoch), kept[0].Key).Want(0)
}

func TestANodeThatARecoveryLeftOutAwaitsAdoption(t *testing.T) {
	t.Parallel()
	c := testproc.Start(t, 1, "--replicas=1")
	stale := c.Nodes[0]
	stale.Terminate()
	late, kept := c.Join(), blobs("k", 5)
	testproc.Must(testcluster.Dial(t, late.Addr).PutBatch(t.Context(), "kept", kept))
	late.Terminate()
	emptyEtcd(t, c)
	stale.Start()
	stale.AwaitLog("is empty")
	stale.Ctl("", "recover").Want(0)
	c.AwaitReady()
	stale.Ctl("", "fsck", "--repair", "--adopt").Want(0)
	stale.Ctl("", "rebalance", "resume").Want(0)

	late.Restart()
	c.AwaitReady()
	late.Ctl("", "-n", "kept", "locate", kept[0].Key).Want(3, late.Name)
	c.Ctl("", "fsck", "--repair", "--adopt").Want(0)
	c.Ctl("", "-n", "kept", "ls").Want(0)
	wantBlobs(t, c.Client(), kept)
}

func TestGivingUpAnUnadoptedNodeFreesItsKeys(t *testing.T) {
	t.Parallel()
	c := testproc.Start(t, 2, "--replicas=1")
	stays, gone, kept := c.Nodes[0], c.Nodes[1], blobs("k", 20)
	testproc.Must(c.Client().PutBatch(t.Context(), "kept", kept))
	there := heldBy(t, gone, kept)
	gone.Terminate()
	emptyEtcd(t, c)
	stays.AwaitLog("is empty")
	stays.Ctl("", "recover").Want(0)
	stays.Ctl("", "fsck", "--repair", "--adopt").Want(1, "unchecked")
	stays.Ctl("", "node", "remove", "--lost", "--yes", gone.Name).Want(0)
	stays.Ctl("", "rebalance", "resume").Want(0)

	stays.Ctl("", "-n", "kept", "locate", there.Key).Want(1)
	cl := testcluster.Dial(t, stays.Addr)
	testproc.Must(cl.PutBatch(t.Context(), "kept", kept))
	wantBlobs(t, cl, kept)
}

func TestNodesWithoutObjectsNeedNoAdoption(t *testing.T) {
	t.Parallel()
	c := testproc.Start(t, 2)
	c.Ctl("", "recover", "--force").Want(0)
	c.Ctl("", "rebalance", "resume").Want(0)
	c.Ctl("a file", "file", "put", "-", "--name=f").Want(0)
	c.Ctl("", "file", "gc").Want(0)
	c.Ctl("", "file", "ls").Want(0)
}
