//go:build unix

package api_test

import (
	"fmt"
	"strings"
	"testing"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/cli/ctl"
	"github.com/placer/placer/internal/node"
	"github.com/placer/placer/internal/node/api"
	"github.com/placer/placer/internal/test/testcluster"
	v1 "github.com/placer/placer/proto/placer/v1"
)

func TestAHostIsDrainedInOneChange(t *testing.T) {
	t.Parallel()
	cluster := testcluster.Start(t, 1, node.Config{Partitions: 4, Host: "a"})
	for range 3 {
		cluster.Join(node.Config{Host: "b"})
	}
	term, backend, ctx := terminalAt(t, cluster.Nodes[0]), cluster.Nodes[0].Backend(), t.Context()
	term.run("node remove node4")
	var holdings []client.Holding
	for i := range 30 {
		holdings = append(holdings, client.Holding{Key: fmt.Sprint("key", i), Size: 1 << 30, Nodes: []string{fmt.Sprint("node", i%3+1)}})
	}
	must(cluster.Client(cluster.Nodes[0].Addr()).Import(ctx, "", holdings, client.ImportOptions{}))

	term.await("rebalance plan --drain-host b", `To copy +20 objects`, `node1 +1.0 TiB +10 GiB +30 GiB`, "!node4")
	term.await("status", "!draining")

	type states struct {
		Host  string
		Nodes []struct{ Name, State string }
	}
	var drained, undrained states
	testcluster.Eventually(t, func() error { // nodes that have just started change the map too
		term.run("node undrain --host b")
		before := must(backend.Registry.Refresh(ctx)).Version
		term.decode("node drain --host b", &drained)
		if after := must(backend.Registry.Refresh(ctx)).Version; after != before+1 {
			return fmt.Errorf("the map went from version %d to %d", before, after)
		}
		return nil
	})
	if fmt.Sprint(drained) != "{b [{node2 draining} {node3 draining}]}" {
		t.Errorf("got %v", drained)
	}
	term.await("status", `node1 .* active`)
	if term.decode("node undrain --host b", &undrained); fmt.Sprint(undrained) != "{b [{node2 active} {node3 active}]}" {
		t.Errorf("got %v", undrained)
	}

	for line, want := range map[string]string{
		"node drain --host c":           `there is no host "c"`,
		"node undrain --host c":         `there is no host "c"`,
		"rebalance plan --drain-host c": `there is no host "c"`,
		"node drain --host node2":       `"node2" is a node and not a host; its host is "b"`,
		"node drain b":                  "only a host of that name",
		"node drain node2 --host b":     "not both",
		"node drain --host=":            "name is empty",
		"rebalance plan --drain-host=":  "name is empty",
		"node drain":                    "NAME is missing",
	} {
		var out strings.Builder
		if code := ctl.Main(ctx, append(strings.Fields(line), term.flags...), nil, &out, &out); code != 2 || !strings.Contains(out.String(), want) {
			t.Errorf("%s exits %d with %q, want 2 and %q", line, code, &out, want)
		}
	}
	if _, err := (api.Rebalance{Backend: backend}).UpdateHost(ctx, &v1.UpdateHostRequest{Host: "b"}); status.Code(err) != codes.InvalidArgument {
		t.Errorf("a request that changes nothing gave %v", err)
	}
	term.await("status", "!draining")
}
