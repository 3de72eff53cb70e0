//go:build unix

package api_test

import (
	"fmt"
	"math"
	"testing"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/host"
	"github.com/placer/placer/internal/node"
	"github.com/placer/placer/internal/test/testcluster"
)

func TestAForecastStartsFromWhatStatusShows(t *testing.T) {
	t.Parallel()
	cluster := testcluster.Start(t, 2, node.Config{Partitions: 4, Settings: map[string]string{"replicas": "2"}})
	term := terminalAt(t, cluster.Nodes[0])
	objects := make([]client.Object, 200)
	for i := range objects {
		objects[i] = client.Object{Key: fmt.Sprint("key", i), Size: 1 << 30}
	}
	must(cluster.Client().Place(t.Context(), "", objects))
	term.run("reserve pending 107374182400")

	term.await("rebalance plan --add node3:2TiB", `Imbalance +1\.0000 before`, `node1 +1.0 TiB +300 GiB .* 29\.3% `, "!(?i)blocked")
	term.await("rebalance plan --drain node2", `\ABlocked: 200 objects cannot leave node "node2".*\n\nApart from what is blocked:\nTo copy +0 objects`)

	// Whatever of its capacity is not free on the disk is foreign.
	watched := t.TempDir()
	cluster.Join(node.Config{WatchPath: watched, Capacity: must(host.SpaceOf(watched)).Free / 3 * 10})
	term.await("rebalance plan --drain node3", `node3 .* [5-8]\d\.\d% +\[#+\.+\] [5-8]\d\.\d%`)
	testcluster.Eventually(t, func() error {
		var status struct{ Imbalance float64 }
		var plan struct {
			Before float64 `json:"imbalance_before"`
		}
		term.decode("status", &status)
		term.decode("rebalance plan --drain node3", &plan)
		if math.Abs(plan.Before-status.Imbalance) > 0.01 || plan.Before < 1.1 {
			return fmt.Errorf("the imbalance is %v, and the forecast starts from %v", status.Imbalance, plan.Before)
		}
		return nil
	})
}
