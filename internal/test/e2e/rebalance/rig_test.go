//go:build unix && long

package rebalance

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/test/await"
	"github.com/placer/placer/internal/test/testcluster"
	"github.com/placer/placer/internal/test/testproc"
	"github.com/placer/placer/internal/test/teststore"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

const namespace = "default"

func TestMain(m *testing.M) { testproc.RunInParallel(m, 6) }

// rig is a cluster of processes, with a store and placerctl.
type rig struct {
	*testproc.Cluster
	t      testing.TB
	store  *teststore.Store
	client *client.Client
	// exec is the store's mover, for --exec.
	exec string
}

// newRig makes the test parallel, and starts a node for each element of nodes, which has its flags.
func newRig(t *testing.T, replicas int, nodes ...string) *rig {
	t.Parallel()
	return startRig(t, replicas, nodes...)
}

func startRig(t testing.TB, replicas int, nodes ...string) *rig {
	r := &rig{Cluster: testproc.New(t, fmt.Sprint("--replicas=", replicas)), t: t, store: teststore.New(t)}
	r.Etcd.Start()
	for _, flags := range nodes {
		r.Join(strings.Fields(flags)...)
	}
	r.AwaitReady()
	r.client, r.exec = r.Client(), r.store.Command()
	r.JSON("config set drop-delay 200ms").Want(0)
	return r
}

func plain(n int) []string { return make([]string, n) }

func unless(ok bool, format string, args ...any) error {
	if ok {
		return nil
	}
	return fmt.Errorf(format, args...)
}

func (r *rig) write(prefix string, n int) []client.Object {
	r.t.Helper()
	objects := teststore.Objects(prefix, n)
	r.Check(r.store.Write(r.t.Context(), r.client, namespace, objects))
	return objects
}

func (r *rig) held(node string) []client.Object { return r.store.Inventory(namespace, node) }

// report has the fields of "rebalance plan", "status" and "wait".
type report struct {
	Objects, Bytes, Surplus, Drops, Failing int
	CopiedBytes                             int     `json:"copied_bytes"`
	ImbalanceBefore                         float64 `json:"imbalance_before"`
	ImbalanceAfter                          float64 `json:"imbalance_after"`
	Blockers                                []blocker
	Notes                                   []string
}

type blocker struct{ Kind, Node string }

func (r *rig) plan(flags string) report {
	r.t.Helper()
	return testproc.Lines[report](r.JSON("rebalance plan " + flags).Want(0))[0]
}

func (r *rig) wait() testproc.Result { return r.JSON("rebalance wait --exec", r.exec) }

// settle moves until nothing is left, and checks the store and the directory.
func (r *rig) settle() teststore.Moved {
	r.t.Helper()
	r.wait().Want(0)
	r.Check(r.store.Compare(r.t.Context(), r.client))
	r.JSON("fsck").Want(0, "nothing wrong")
	return r.store.TakeMoved()
}

func (r *rig) wantBlocked(want blocker, messages ...string) {
	r.t.Helper()
	if got := testproc.Lines[report](r.wait().Want(1, messages...))[0]; !slices.Contains(got.Blockers, want) {
		r.t.Fatalf("the wait ended with %+v, want the blocker %v", got, want)
	}
}

func (r *rig) startMover(flags ...string) *testproc.Process {
	return testproc.Spawn(r.t, "the mover", testproc.CtlCommand(r.t, r.Addrs(), append([]string{"mover", "--exec", r.exec}, flags...)...))
}

// moveInProcess runs a mover that starts no process for each small batch.
func (r *rig) moveInProcess() { teststore.StartMover(r.t, r.client, r.store) }

func sums(s testproc.Status) (bytes, capacity float64) {
	for _, n := range s.Nodes {
		if n.State == "active" {
			bytes, capacity = bytes+float64(n.Bytes), capacity+float64(n.Capacity)
		}
	}
	return bytes, capacity
}

// offLevel is the greatest distance of an active node's fill from the mean, as a share of it.
func offLevel(s testproc.Status) (worst float64) {
	bytes, capacity := sums(s)
	for _, n := range s.Nodes {
		if n.State == "active" {
			worst = max(worst, math.Abs(float64(n.Bytes)/float64(n.Capacity)/(bytes/capacity)-1))
		}
	}
	return worst
}

// awaitStatus polls without starting placerctl each time.
func (r *rig) awaitStatus(c *client.Client, reached func(*placerv1.GetStatusResponse) bool) {
	r.t.Helper()
	pace := time.NewTicker(100 * time.Millisecond)
	defer pace.Stop()
	await.Until(r.t, func() error {
		<-pace.C
		s, err := placerv1.NewPlacerServiceClient(c.Conn()).GetStatus(r.t.Context(), &placerv1.GetStatusRequest{})
		return cmp.Or(err, unless(reached(s), "the status is {%v}", s))
	})
}

func (r *rig) awaitNode(name string, reached func(*placerv1.Node) bool) {
	r.t.Helper()
	r.awaitStatus(r.client, func(s *placerv1.GetStatusResponse) bool {
		return slices.ContainsFunc(s.GetNodes(), func(n *placerv1.Node) bool { return n.GetName() == name && reached(n) })
	})
}

// awaitWarning waits until every running node has a warning with text.
func (r *rig) awaitWarning(text string) {
	r.t.Helper()
	for _, n := range r.Running() {
		r.awaitStatus(testcluster.Dial(r.t, n.Addr), func(s *placerv1.GetStatusResponse) bool {
			return strings.Contains(strings.Join(s.GetWarnings(), "\n"), text)
		})
	}
}
