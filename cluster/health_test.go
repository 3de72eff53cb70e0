package cluster

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/placer/placer/internal/test/await"
	"github.com/placer/placer/internal/test/etcdtest"
	"github.com/placer/placer/placement"
)

func (g gossiper) awaitAilment(t *testing.T, of Member, want Ailment, meanwhile func()) {
	t.Helper()
	await.Until(t, func() error {
		meanwhile()
		if got := g.Health(&of); got.Ailment != want {
			return fmt.Errorf("%s sees %s as %+v, want ailment %d", g.member.Name, of.Name, got, want)
		}
		return nil
	})
}

func (g gossiper) isHome(t *testing.T, m Member) bool {
	t.Helper()
	view, err := g.registry.Refresh(t.Context())
	must(t, err)
	return slices.ContainsFunc(g.Homes(view), func(rank []placement.NodeID) bool { return slices.Contains(rank, m.ID) })
}

func TestANodeWhoseDiskFailsGivesUpItsPartitionsAndCalls(t *testing.T) {
	t.Parallel()
	etcd := etcdtest.Start(t, 0)
	var broken atomic.Bool
	a := startGossiper(t, newRegistry(t, etcd, t.TempDir(), DataDirOptions{}), "a")
	b := startProbingGossiper(t, newRegistry(t, etcd, t.TempDir(), DataDirOptions{}), "b", func() (uint64, error) {
		if broken.Load() {
			return 0, errors.New("input/output error")
		}
		return 0, nil
	})
	a.awaitLoad(t, b.member, placement.Load{Alive: true})
	call, cancel := a.WhileResponsive(t.Context(), &b.member)
	defer cancel()

	broken.Store(true)
	a.awaitLoad(t, b.member, placement.Load{Sick: true})
	<-call.Done()
	if cause := context.Cause(call); !strings.Contains(cause.Error(), "input/output error") || a.isHome(t, b.member) {
		t.Errorf("the call ended with %q, and the homes are %v", cause, a.Homes(a.registry.View()))
	}

	broken.Store(false)
	a.awaitLoad(t, b.member, placement.Load{Alive: true})
	if !a.isHome(t, b.member) {
		t.Error("it got no partition back")
	}
}

func TestIfMostNodesAreReportedNoneIsSick(t *testing.T) {
	t.Parallel()
	etcd := etcdtest.Start(t, 0)
	var nodes []gossiper
	for _, name := range []string{"a", "b", "c"} {
		nodes = append(nodes, startGossiper(t, newRegistry(t, etcd, t.TempDir(), DataDirOptions{}), name))
	}
	a, b, c := nodes[0], nodes[1].member, nodes[2].member
	a.awaitLoad(t, b, placement.Load{Alive: true})
	a.awaitLoad(t, c, placement.Load{Alive: true})

	a.awaitAilment(t, b, Reported, func() { a.ReportFailure(&b) })
	if load := a.Load(&b); !load.Alive || !load.Sick || !a.isHome(t, b) {
		t.Errorf("a reported node must stay alive and a home, and has %+v", load)
	}
	a.awaitAilment(t, b, Healthy, func() {
		a.ReportFailure(&b)
		a.ReportFailure(&c)
	})
	if got := a.Health(&c); got.Sick() {
		t.Errorf("c is %+v", got)
	}
}
