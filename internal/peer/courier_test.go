package peer_test

import (
	"errors"
	"fmt"
	"slices"
	"testing"

	"github.com/placer/placer/client"
	placercluster "github.com/placer/placer/cluster"
	"github.com/placer/placer/internal/directory"
	"github.com/placer/placer/internal/server"
	"github.com/placer/placer/internal/testcluster"
	"github.com/placer/placer/placement"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func TestASmallCallTakesOneTxnForAllItsHomes(t *testing.T) {
	t.Parallel()
	cluster := testcluster.Start(t, 2, server.Config{Partitions: 16})
	entry := cluster.Join(server.Config{Partitions: 16})
	c, backend := cluster.Client(entry.Addr()), entry.Backend()
	revision := func() int64 { return must(backend.Home.Etcd.Get(t.Context(), "any")).Header.Revision }
	var keys []string
	testcluster.Eventually(t, func() error {
		homes, topology := map[placement.NodeID]bool{}, backend.Registry.View().Topology
		objects := make([]client.Object, 32)
		for i := range objects {
			objects[i].Key = fmt.Sprint(len(keys))
			p, _ := topology.Partition(topology.Fingerprint("default", must(placement.ParseKey(objects[i].Key))))
			keys, homes[backend.Router.HomeOf(p)] = append(keys, objects[i].Key), true
		}
		before := revision()
		for _, p := range must(c.Place(t.Context(), "", objects)) {
			if p.Status != client.Placed {
				t.Fatalf("a new key gave %+v", p)
			}
		}
		if txns := revision() - before; len(homes) != 3 || txns != 1 {
			return fmt.Errorf("%d homes took %d txns", len(homes), txns)
		}
		return nil
	})
	for _, r := range must(cluster.Client().Locate(t.Context(), "", keys)) {
		if r.State != client.StateStored {
			t.Errorf("another node has %+v", r)
		}
	}
}

func TestWhatEtcdDoesNotConfirmIsNotTheAnswer(t *testing.T) {
	t.Parallel()
	cluster := testcluster.Start(t, 1, server.Config{Partitions: 16})
	backend := cluster.Join(server.Config{Partitions: 16}).Backend()
	fresh := 0
	testcluster.Eventually(t, func() error {
		items := make([]directory.Item, 32)
		for i := range items {
			items[i].Key, fresh = must(placement.ParseKey(fmt.Sprint(fresh))), fresh+1
		}
		// This node writes as if it were every partition's home, so the other one's memory is out of date.
		if _, _, err := backend.Home.Apply(t.Context(), &directory.Request{Verb: directory.Place, Namespace: "default", Items: items}); err != nil {
			return err
		}
		misled := errors.New("no preview was out of date")
		results, _, err := backend.Router.Apply(t.Context(), &directory.Request{
			Verb: directory.Locate, Namespace: "default", Items: items,
			Preview: func(results []directory.Result, _ *placercluster.View) {
				if slices.ContainsFunc(results, func(r directory.Result) bool { return r.Status == directory.Missing }) {
					misled = nil
				}
			},
		})
		if err != nil || slices.ContainsFunc(results, func(r directory.Result) bool { return r.Status != directory.Stored }) {
			t.Fatalf("got %+v, %v", results, err)
		}
		return misled
	})
}
