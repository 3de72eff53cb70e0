package cluster

import (
	"context"
	"fmt"
	"log/slog"
	"net/netip"
	"os"
	"path/filepath"
	"reflect"
	"sync"
	"testing"

	"github.com/placer/placer/internal/test/await"
	"github.com/placer/placer/internal/test/etcdtest"
	"github.com/placer/placer/placement"
)

type gossiper struct {
	*Gossip
	member Member
	// crash stops it without a word to the others.
	crash func()
}

func startGossiper(t *testing.T, r *Registry, name string) gossiper {
	t.Helper()
	return startProbingGossiper(t, r, name, nil)
}

func startProbingGossiper(t *testing.T, r *Registry, name string, probeStore Probe) gossiper {
	t.Helper()
	_, err := r.Open(t.Context(), firstMap())
	must(t, err)
	anyPort := netip.MustParseAddrPort("127.0.0.1:0")
	g, err := StartGossip(r, GossipConfig{Bind: anyPort, Advertise: anyPort, ProbeStore: probeStore, Log: slog.New(slog.DiscardHandler)})
	must(t, err)
	member := join(t, r, Declaration{Name: name, GossipAddr: g.Addr()})
	ctx, stop := context.WithCancel(t.Context())
	var wg sync.WaitGroup
	wg.Go(func() { g.Run(ctx, member.ID) })
	crash := sync.OnceFunc(func() {
		stop()
		wg.Wait()
		must(t, g.Close())
	})
	t.Cleanup(crash)
	return gossiper{g, member, crash}
}

func (g gossiper) awaitLoad(t *testing.T, of Member, want placement.Load) {
	t.Helper()
	await.Until(t, func() error {
		if _, err := g.registry.Refresh(t.Context()); err != nil {
			return err
		}
		if got := g.Load(&of); got != want {
			return fmt.Errorf("%s sees %s as %+v, want %+v", g.member.Name, of.Name, got, want)
		}
		return nil
	})
}

func TestANodeReturnsAtANewAddress(t *testing.T) {
	t.Parallel()
	etcd := etcdtest.Start(t, 0)
	a := startGossiper(t, newRegistry(t, etcd, t.TempDir(), DataDirOptions{}), "a")
	b := startGossiper(t, newRegistry(t, etcd, t.TempDir(), DataDirOptions{}), "b")
	b.Publish(3, 10, []uint64{0, 0, 100})
	a.awaitLoad(t, b.member, placement.Load{Bytes: 100, Alive: true})

	b.crash()
	again := startGossiper(t, restart(t, etcd, b.registry), "b")
	if again.member.ID != b.member.ID || again.Seen(3) != 10 {
		t.Fatalf("came back as %+v, having seen position %d", again.member, again.Seen(3))
	}
	again.Publish(3, 11, []uint64{0, 5, 200})
	a.awaitLoad(t, again.member, placement.Load{Bytes: 200, Alive: true})
	again.awaitLoad(t, a.member, placement.Load{Bytes: 5, Alive: true})
	await.Until(t, func() error {
		ours, theirs := a.Homes(a.registry.View()), again.Homes(again.registry.View())
		if !reflect.DeepEqual(ours, theirs) || len(ours[0]) != 2 || !a.Answers(&again.member) {
			return fmt.Errorf("b does not answer, or the homes differ: %v and %v", ours, theirs)
		}
		return nil
	})
}

func TestANodeThatLeavesIsNoHome(t *testing.T) {
	t.Parallel()
	etcd := etcdtest.Start(t, 0)
	a := startGossiper(t, newRegistry(t, etcd, t.TempDir(), DataDirOptions{}), "a")
	b := startGossiper(t, newRegistry(t, etcd, t.TempDir(), DataDirOptions{}), "b")
	a.awaitLoad(t, b.member, placement.Load{Alive: true})
	b.awaitLoad(t, a.member, placement.Load{Alive: true})
	a.Homes(a.registry.View()) // fills the cache
	b.Leave()
	b.crash()
	a.awaitLoad(t, b.member, placement.Load{})
	for p, rank := range a.Homes(a.registry.View()) {
		if len(rank) != 1 || rank[0] != a.member.ID {
			t.Errorf("partition %d has the homes %v", p, rank)
		}
	}
}

func TestAMissingDiskIsForgottenWhenItIsNoLongerWatched(t *testing.T) {
	t.Parallel()
	etcd, disk := etcdtest.Start(t, 0), t.TempDir()
	a := startGossiper(t, newRegistry(t, etcd, t.TempDir(), DataDirOptions{}), "a")
	b := startGossiper(t, newRegistry(t, etcd, t.TempDir(), DataDirOptions{WatchPath: disk}), "b")
	a.awaitLoad(t, b.member, placement.Load{Alive: true})
	must(t, os.Remove(filepath.Join(disk, markerFile)))
	a.awaitLoad(t, b.member, placement.Load{Sick: true})

	b.crash()
	must(t, b.registry.dir.Close())
	b = startGossiper(t, newRegistry(t, etcd, b.registry.dir.path, DataDirOptions{}), "b")
	a.awaitLoad(t, b.member, placement.Load{Alive: true})
}

func TestANodeThatGoesMovesOnlyItsOwnPartitions(t *testing.T) {
	m := firstMap()
	m.Seed, m.Partitions = [32]byte{1}, 1024
	topology, err := placement.NewTopology(m.Placement())
	must(t, err)
	after, served := rankHomes(topology, []placement.NodeID{1, 2, 4}), map[placement.NodeID]int{}
	for p, rank := range rankHomes(topology, []placement.NodeID{1, 2, 3, 4}) {
		if served[rank[0]]++; rank[0] == 3 {
			rank = rank[1:]
		}
		if after[p][0] != rank[0] {
			t.Fatalf("partition %d went to %d, and %d was next in line", p, after[p][0], rank[0])
		}
	}
	for id := placement.NodeID(1); id <= 4; id++ {
		if served[id] < 200 {
			t.Errorf("node %d of 4 is the home of %d partitions in 1,024", id, served[id])
		}
	}
}

// An address in one cluster's map may have passed to a node of another.
func TestAnotherClustersNodeCannotJoinOrChangeLoads(t *testing.T) {
	t.Parallel()
	start := func() gossiper {
		return startGossiper(t, newRegistry(t, etcdtest.Start(t, 0), t.TempDir(), DataDirOptions{}), "node1")
	}
	own, stranger := start(), start()
	stranger.Publish(0, 7, []uint64{0, 500})
	for _, pair := range [][2]gossiper{{stranger, own}, {own, stranger}} {
		if _, err := pair[0].list.Join([]string{pair[1].Addr()}); err == nil {
			t.Error("the two clusters exchanged their state")
		}
	}
	if load := own.Load(&own.member); own.list.NumMembers() != 1 || own.Seen(0) != 0 || load.Bytes != 0 {
		t.Errorf("it has %d members, position %d and the load %+v", own.list.NumMembers(), own.Seen(0), load)
	}
}
