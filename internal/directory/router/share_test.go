package router_test

import (
	"errors"
	"fmt"
	"slices"
	"sync"
	"testing"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/node"
	"github.com/placer/placer/internal/test/testcluster"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

func TestHomesShareTheLastRoom(t *testing.T) {
	const nodes, capacity = 4, 10_000_000
	for _, c := range []struct{ size, replicas, callers int }{{10_000, 1, 1}, {100_000, 2, 16}, {1_000_000, 1, 1}} {
		t.Run(fmt.Sprintf("%+v", c), func(t *testing.T) {
			t.Parallel()
			cluster := testcluster.Start(t, nodes, node.Config{Capacity: capacity, Settings: map[string]string{"replicas": fmt.Sprint(c.replicas)}})
			for _, addr := range cluster.Addrs() {
				one := cluster.Client(addr)
				testcluster.Eventually(t, func() error {
					status, err := placerv1.NewPlacerServiceClient(one.Conn()).GetStatus(t.Context(), new(placerv1.GetStatusRequest))
					if err == nil && len(slices.DeleteFunc(status.GetNodes(), func(n *placerv1.Node) bool { return !n.GetAlive() })) < nodes {
						err = errors.New("the nodes have not all met")
					}
					return err
				})
			}
			var wg sync.WaitGroup
			for caller := range c.callers {
				batch := make([]client.Object, 3*nodes*capacity/c.size/c.callers)
				for i := range batch {
					batch[i] = client.Object{Key: fmt.Sprint(caller, "/", i), Size: uint64(c.size)}
				}
				one := cluster.Client(cluster.Addrs()[caller%nodes])
				wg.Go(func() {
					if _, err := one.Place(t.Context(), "default", batch); !errors.Is(err, client.ErrFull) {
						t.Errorf("three times what fits: %v", err)
					}
				})
			}
			wg.Wait()
			status, err := placerv1.NewPlacerServiceClient(cluster.Client().Conn()).GetStatus(t.Context(), new(placerv1.GetStatusRequest))
			if err != nil {
				t.Fatal(err)
			}
			for _, n := range status.GetNodes() {
				percent := 100 * float64(n.GetBytes()) / capacity
				t.Logf("%s is %.1f%% full", n.GetName(), percent)
				if percent < 95 || percent > 105 {
					t.Errorf("want %s to be 95%% to 105%% full", n.GetName())
				}
			}
		})
	}
}
