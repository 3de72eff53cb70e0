//go:build unix && long

package namespaces

import (
	"fmt"
	"slices"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/each"
	"github.com/placer/placer/internal/test/testcluster"
	"github.com/placer/placer/internal/test/testproc"
	"github.com/placer/placer/internal/test/teststore"
	"github.com/placer/placer/placement"
)

// estate is a cluster with classes, and a store for its external namespaces.
type estate struct {
	*testproc.Cluster
	t        *testing.T
	store    *teststore.Store
	client   *client.Client
	policies map[string]placement.Policy
}

// newEstate starts a node for each element of nodes, which has its flags.
func newEstate(t *testing.T, policies map[string]placement.Policy, nodes ...[]string) *estate {
	e := &estate{Cluster: testproc.New(t), t: t, store: teststore.New(t), policies: policies}
	e.Etcd.Start()
	for _, flags := range nodes {
		e.Join(flags...)
	}
	e.AwaitReady()
	e.client = e.Client()
	e.JSON("config set drop-delay 200ms").Want(0)
	for name, p := range policies {
		e.JSON(fmt.Sprintf("namespace create %s --external --replicas=%d --class=%s", name, p.Copies, p.Class)).Want(0)
	}
	return e
}

// disk returns the flags of a node. Hosts are dealt to three zones.
func disk(host int, class, capacity string) []string {
	return []string{fmt.Sprint("--host=h", host), fmt.Sprint("--zone=z", host%3), "--class=" + class, "--capacity=" + capacity}
}

// writeThroughAll gives each namespace the objects, with a writer on each node.
func (e *estate) writeThroughAll(objects []client.Object) {
	var writers errgroup.Group
	for i, n := range e.Nodes {
		c := testcluster.Dial(e.t, n.Addr)
		writers.Go(func() error {
			for batch := range slices.Chunk(objects[i*len(objects)/len(e.Nodes):(i+1)*len(objects)/len(e.Nodes)], 500) {
				for namespace := range e.policies {
					if err := e.store.Write(e.t.Context(), c, namespace, batch); err != nil {
						return err
					}
				}
			}
			return nil
		})
	}
	e.Check(writers.Wait())
}

// holders returns a namespace's records, and fails if one breaks its policy.
func (e *estate) holders(namespace string) (records []client.Record) {
	e.t.Helper()
	status, policy := e.Status(), e.policies[namespace]
	for r, err := range e.client.List(e.t.Context(), namespace, client.ListOptions{}) {
		e.Check(err)
		zones := map[string]bool{}
		for _, name := range r.Nodes {
			if n := status.Node(name); policy.Admits(n.Class) {
				zones[n.Zone] = true
			}
		}
		if len(r.Nodes) != policy.Copies || len(zones) != policy.Copies {
			e.t.Fatalf("%s/%s is on %v, which breaks its policy %+v", namespace, r.Key, r.Nodes, policy)
		}
		records = append(records, r)
	}
	return records
}

// loads checks every record against its policy, and returns each node's bytes.
func (e *estate) loads() map[string]float64 {
	e.t.Helper()
	loads := map[string]float64{}
	for namespace := range e.policies {
		for _, r := range e.holders(namespace) {
			for _, name := range r.Nodes {
				loads[name] += float64(r.Size)
			}
		}
	}
	return loads
}

// classFill returns the fill of a class, and that of its fullest node.
func classFill(s testproc.Status, loads map[string]float64, class string) (fill, fullest float64) {
	var bytes, capacity float64
	for _, n := range s.Nodes {
		if n.Class == class {
			bytes, capacity = bytes+loads[n.Name], capacity+float64(n.Capacity)
			fullest = max(fullest, loads[n.Name]/float64(n.Capacity))
		}
	}
	return bytes / capacity, fullest
}

func (e *estate) wantLevel(when string, loads map[string]float64) {
	e.t.Helper()
	status := e.Status()
	for _, class := range []string{"hdd", "ssd"} {
		fill, fullest := classFill(status, loads, class)
		e.t.Logf("%s, the imbalance of class %s is %.5f", when, class, fullest/fill)
		if fullest/fill > 1.005 || status.Imbalance > 1.005 {
			e.t.Errorf("want at most 1.005; status says %.5f", status.Imbalance)
		}
	}
}

// forecast is what "placerctl rebalance plan" prints.
type forecast struct {
	Objects, Bytes, Surplus int
	Blockers                []struct{ Kind, Message string }
}

func (e *estate) plan(line string) forecast {
	e.t.Helper()
	return testproc.Lines[forecast](e.JSON(line).Want(0))[0]
}

// settle runs a mover until nothing is left to do, and returns what it has moved.
func (e *estate) settle() teststore.Moved {
	e.t.Helper()
	defer teststore.StartMover(e.t, e.client, e.store)()
	e.JSON("rebalance wait").Want(0)
	if left := e.plan("rebalance plan"); left.Objects+left.Surplus+len(left.Blockers) > 0 {
		e.t.Fatalf("the cluster is not at rest: %+v", left)
	}
	e.Check(e.store.Compare(e.t.Context(), e.client))
	return e.store.TakeMoved()
}

func TestThreePoliciesOnTwoClasses(t *testing.T) {
	var nodes [][]string
	for host, sizes := range [][2]string{{"4TB", "1TB"}, {"6TB", "2TB"}, {"8TB", "1TB"}, {"8TB", "2TB"}, {"6TB", "1TB"}, {"4TB", "3TB"}} {
		nodes = append(nodes, disk(host, "hdd", sizes[0]), disk(host, "ssd", sizes[1]))
	}
	e := newEstate(t, map[string]placement.Policy{"backups": {Copies: 3, Class: "hdd"}, "scratch": {Copies: 1, Class: "ssd"}, "both": {Copies: 2}}, nodes...)
	e.writeThroughAll(teststore.Objects("chunk", 500_001/3))
	before := e.loads()
	e.wantLevel("after 500,000 chunks", before)

	for _, flags := range [][]string{disk(0, "ssd", "2TB"), disk(1, "hdd", "2TB")} {
		movable := e.holders("both")
		name := e.Join(flags...).Name
		e.AwaitReady()
		moved, status := float64(e.settle().Bytes), e.Status()
		joined, after := status.Node(name), e.loads()
		e.wantLevel("after a join in class "+joined.Class, after)

		fill, _ := classFill(status, before, joined.Class)
		share := fill * float64(joined.Capacity)
		least := share
		if joined.Class == "hdd" {
			least += e.detour(joined, movable, before, fill)
		}
		t.Logf("the join moved %.4f times the new node's share, and %.4f times the least", moved/share, moved/least)
		if moved > 1.05*least {
			t.Error("want at most 1.05 times the least")
		}
		before = after
	}
	e.JSON("fsck").Want(0, "nothing wrong")
}

// detour returns the bytes that must move to other nodes than the new one, for its class to be level at fill.
// Every zone holds all of the class's own objects, so the other zones can give up only the movable ones, which have no class.
// One of those can go to the new node only if that is a candidate, and its zone has no copy yet.
func (e *estate) detour(joined testproc.NodeStatus, movable []client.Record, before map[string]float64, fill float64) (bytes float64) {
	status := e.Status()
	gives := func(name string) bool {
		return status.Node(name).Class == joined.Class && status.Node(name).Zone != joined.Zone
	}
	inZone := func(name string) bool { return status.Node(name).Zone == joined.Zone }
	for _, n := range status.Nodes {
		if gives(n.Name) {
			bytes += before[n.Name] - fill*float64(n.Capacity)
		}
	}
	candidates, err := e.client.Candidates(e.t.Context(), "both", each.Map(movable, func(r client.Record) string { return r.Key }))
	e.Check(err)
	for i, r := range movable {
		if slices.Contains(candidates[i], joined.Name) && slices.ContainsFunc(r.Nodes, gives) && !slices.ContainsFunc(r.Nodes, inZone) {
			bytes -= float64(r.Size)
		}
	}
	return max(bytes, 0)
}
