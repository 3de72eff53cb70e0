//go:build unix && long

package e2e

import (
	"fmt"
	"io"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/test/testproc"
	"github.com/placer/placer/internal/test/teststore"
)

// Under -short the fullest node may be ahead by as many bytes, which are a larger share.
func allowedImbalance(objects int) float64 { return 1 + 0.002*500_000/float64(objects) }

func TestBalance(t *testing.T) {
	for _, tc := range []struct {
		name            string
		terabytes       []int
		zones, replicas int
	}{
		{"unequal capacities", []int{1, 1, 2, 2, 4}, 5, 1},
		{"three replicas in three zones", slices.Repeat([]int{1}, 12), 3, 3},
	} {
		t.Run(tc.name, func(t *testing.T) {
			c := testproc.New(t, fmt.Sprint("--replicas=", tc.replicas))
			c.Etcd.Start()
			zone, capacity := map[string]int{}, map[string]float64{}
			for i, size := range tc.terabytes {
				n := c.Join(fmt.Sprintf("--capacity=%dTB", size), fmt.Sprint("--zone=z", i%tc.zones))
				zone[n.Name], capacity[n.Name] = i%tc.zones, float64(size)
			}
			c.AwaitReady()
			objects := chunks(1, scaled(500_000))
			placeThroughAll(t, c, objects)

			records, err := c.Client().Locate(t.Context(), "", teststore.Keys(objects))
			if err != nil {
				t.Fatal(err)
			}
			bytes := map[string]float64{}
			for i, r := range records {
				zones := map[int]bool{}
				for _, name := range r.Nodes {
					bytes[name] += float64(r.Size)
					zones[zone[name]] = true
				}
				if r.State != client.StateStored || r.Size != objects[i].Size || len(r.Nodes) != tc.replicas || len(zones) != tc.replicas {
					t.Fatalf("want %+v stored in %d zones, got %+v", objects[i], tc.replicas, r)
				}
			}
			got := imbalance(bytes, capacity)
			t.Logf("imbalance %.5f with %d chunks", got, len(objects))
			if want := allowedImbalance(len(objects)); got > want {
				t.Errorf("want at most %.3f; the nodes hold %v", want, bytes)
			}
		})
	}
}

// placeThroughAll runs a placerctl against each node at once, each with its share of the objects.
func placeThroughAll(t testing.TB, c *testproc.Cluster, objects []client.Object) {
	t.Helper()
	results := make([]testproc.Result, len(c.Nodes))
	var writers sync.WaitGroup
	for i, n := range c.Nodes {
		cmd := testproc.CtlCommand(t, []string{n.Addr}, "place", "-f", "-")
		share := objects[i*len(objects)/len(c.Nodes) : (i+1)*len(objects)/len(c.Nodes)]
		cmd.Stdin, cmd.Stdout = strings.NewReader(teststore.List(share)), io.Discard
		writers.Go(func() { results[i] = testproc.Run(t, cmd) })
	}
	writers.Wait()
	for _, r := range results {
		r.Want(0)
	}
}

func imbalance(bytes, capacity map[string]float64) float64 {
	var fullest, allBytes, allCapacity float64
	for name := range capacity {
		fullest = max(fullest, bytes[name]/capacity[name])
		allBytes, allCapacity = allBytes+bytes[name], allCapacity+capacity[name]
	}
	return fullest / (allBytes / allCapacity)
}
