//go:build unix && long

package namespaces

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/test/await"
	"github.com/placer/placer/internal/test/testproc"
	"github.com/placer/placer/internal/test/teststore"
	"github.com/placer/placer/placement"
)

func (e *estate) awaitWarning(text string) {
	e.t.Helper()
	await.Until(e.t, func() error {
		if warnings := strings.Join(e.Status().Warnings, "\n"); !strings.Contains(warnings, text) {
			return fmt.Errorf("the warnings are %q", warnings)
		}
		return nil
	})
}

func TestAPolicyChangeMovesWhatWasForecast(t *testing.T) {
	t.Parallel()
	const objects = 2000
	e := newEstate(t, map[string]placement.Policy{"logs": {Copies: 3, Class: "hdd"}},
		disk(0, "hdd", "4TB"), disk(1, "hdd", "4TB"), disk(2, "hdd", "4TB"), disk(0, "ssd", "1TB"), disk(1, "ssd", "1TB"))
	e.writeThroughAll(teststore.Objects("log", objects))
	if s := e.Status(); s.Imbalance > 1.005 || s.Survives.Zones != 2 {
		t.Errorf("with one class empty, the status is %+v", s)
	}
	if out := e.Ctl("", "status").Want(0).Stdout; !strings.Contains(out, "CLASS") || !strings.Contains(out, "ssd") {
		t.Errorf("status shows no classes:\n%s", out)
	}
	e.JSON("rebalance plan --class ssd").Want(2, "needs -n")
	e.JSON("-n logs rebalance plan").Want(2, "no effect")
	e.JSON("-n logs rebalance plan --replicas 9").Want(2, "from 1 to 8")
	if f := e.plan("rebalance plan --replicas 2"); f.Objects+f.Surplus > 0 {
		t.Errorf("the cluster's replicas would change a namespace that has its own: %+v", f)
	}
	if f := e.plan("-n logs rebalance plan --class ssd"); len(f.Blockers) != 1 || !strings.Contains(f.Blockers[0].Message, `class "ssd"`) {
		t.Errorf("for three copies on two nodes, the forecast is %+v", f)
	}
	if f := e.plan("-n logs rebalance plan --class ssd --add more:1TB/ssd:z2@h2"); len(f.Blockers) > 0 || f.Objects != 3*objects {
		t.Errorf("with a third node, the forecast is %+v", f)
	}

	f, err := e.client.ForecastNamespace(t.Context(), "logs", client.NamespaceSettings{Replicas: new(2), Class: new("ssd")})
	if err != nil || f.Copies != 2*objects || f.Surplus != objects {
		t.Fatalf("the forecast is %+v, %v", f, err)
	}
	e.JSON("namespace set logs --replicas 2 --class ssd --yes").Want(0)
	e.policies["logs"] = placement.Policy{Copies: 2, Class: "ssd"}
	if out := e.Ctl("", "-n", "logs", "explain", "log0").Want(0).Stdout; !strings.Contains(out, "not of class ssd") || !strings.Contains(out, "2 replicas in class ssd") {
		t.Errorf("before the move, explain says:\n%s", out)
	}
	if moved := e.settle(); uint64(moved.Bytes) != f.Bytes || len(e.holders("logs")) != objects {
		t.Errorf("moved %+v, and the forecast was %+v", moved, f)
	}
	candidates, err := e.client.Candidates(t.Context(), "logs", []string{"log0"})
	if err != nil || !slices.Equal(slices.Sorted(slices.Values(candidates[0])), []string{"node4", "node5"}) {
		t.Errorf("the candidates are %v, %v", candidates, err)
	}
	e.JSON("fsck").Want(0, "nothing wrong")
}

func TestManagedObjectsFollowANodesChangeOfClass(t *testing.T) {
	t.Parallel()
	e := newEstate(t, nil, disk(0, "hdd", "1GB"), disk(1, "ssd", "1MB"), disk(2, "hdd", "1GB"))
	e.JSON("namespace create fast --replicas 1 --class ssd").Want(0)
	first, second, third := e.Nodes[0], e.Nodes[1], e.Nodes[2]
	wantHTTP(t, first, http.MethodPut, "fast/small", "bytes", http.StatusCreated, "")
	wantHTTP(t, first, http.MethodPut, "fast/large", strings.Repeat("x", 2e6), http.StatusInsufficientStorage, "ssd")
	restart := func(n *testproc.Node, class string) {
		n.Flags = append(n.Flags, "--class="+class)
		n.Restart()
	}

	restart(second, "hdd")
	e.awaitWarning("no node has class ssd")
	e.awaitWarning(`1 object cannot be kept in class "ssd"`)
	wantHTTP(t, first, http.MethodPut, "fast/other", "bytes", http.StatusServiceUnavailable, "no node has class")
	wantHTTP(t, first, http.MethodGet, "fast/small", "", http.StatusOK, "bytes")
	if found := testproc.Lines[struct{ Kind string }](e.JSON("fsck").Want(1)); len(found) != 1 || found[0].Kind != "class" {
		t.Errorf("fsck found %+v", found)
	}

	restart(third, "ssd")
	e.JSON("rebalance wait").Want(0)
	records, err := e.Client().Locate(t.Context(), "fast", []string{"small"})
	if err != nil || !slices.Equal(records[0].Nodes, []string{third.Name}) {
		t.Errorf("got %+v, %v, want it on %s", records, err, third.Name)
	}
	wantHTTP(t, first, http.MethodGet, "fast/small", "", http.StatusOK, "bytes")
}
