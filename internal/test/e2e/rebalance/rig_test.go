//go:build unix && long

package rebalance

import (
	"cmp"
	"flag"
	"fmt"
	"math"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/test/testcluster"
	"github.com/placer/placer/internal/test/testproc"
	"github.com/placer/placer/internal/test/teststore"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

const namespace = "default"

func TestMain(m *testing.M) {
	_ = flag.Set("test.parallel", "6") // these tests mostly wait
	os.Exit(m.Run())
}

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
	if testing.Short() {
		t.Skip("the race detector cannot see into other processes")
	}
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
	r.ctl("config set drop-delay 200ms").Want(0)
	return r
}

func plain(n int) []string { return make([]string, n) }

func (r *rig) must(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

func unless(ok bool, format string, args ...any) error {
	if ok {
		return nil
	}
	return fmt.Errorf(format, args...)
}

// ctl runs placerctl with JSON output, on the words of line and then more.
func (r *rig) ctl(line string, more ...string) testproc.Result { return r.pipe("", line, more...) }

func (r *rig) pipe(stdin, line string, more ...string) testproc.Result {
	r.t.Helper()
	return r.Ctl(stdin, slices.Concat([]string{"-o", "json"}, strings.Fields(line), more)...)
}

func (r *rig) write(prefix string, n int) []client.Object {
	r.t.Helper()
	objects := teststore.Objects(prefix, n)
	r.must(r.store.Write(r.t.Context(), r.client, namespace, objects))
	return objects
}

func (r *rig) held(node string) []client.Object { return r.store.Inventory(namespace, node) }

func list(objects []client.Object) string {
	var text strings.Builder
	for _, o := range objects {
		fmt.Fprintln(&text, o.Key, o.Size)
	}
	return text.String()
}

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
	return testproc.Lines[report](r.ctl("rebalance plan " + flags).Want(0))[0]
}

func (r *rig) wait() testproc.Result { return r.ctl("rebalance wait --exec", r.exec) }

// settle moves until nothing is left, and checks the store and the directory.
func (r *rig) settle() teststore.Moved {
	r.t.Helper()
	r.wait().Want(0)
	r.must(r.store.Compare(r.t.Context(), r.client))
	r.ctl("fsck").Want(0, "nothing wrong")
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
func (r *rig) moveInProcess() {
	var running sync.WaitGroup
	running.Go(func() { _ = r.client.RunMover(r.t.Context(), r.store, client.MoverOptions{}) }) // it ends with the test
	r.t.Cleanup(running.Wait)
}

type node struct {
	Name, State              string
	Alive                    bool
	Capacity, Bytes, Objects int
}

type status struct {
	Nodes []node
}

func (r *rig) status() status {
	r.t.Helper()
	return testproc.Lines[status](r.ctl("status").Want(0))[0]
}

func (s status) node(name string) node {
	return s.Nodes[slices.IndexFunc(s.Nodes, func(n node) bool { return n.Name == name })]
}

func (s status) sums() (bytes, capacity float64) {
	for _, n := range s.Nodes {
		if n.State == "active" {
			bytes, capacity = bytes+float64(n.Bytes), capacity+float64(n.Capacity)
		}
	}
	return bytes, capacity
}

// offLevel is the greatest distance of an active node's fill from the mean, as a share of it.
func (s status) offLevel() (worst float64) {
	bytes, capacity := s.sums()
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
	testcluster.Eventually(r.t, func() error {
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
