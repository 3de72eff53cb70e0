//go:build linux && long

package boxes_test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/etcd"
	"github.com/placer/placer/internal/test/await"
	"github.com/placer/placer/internal/test/testcluster"
	"github.com/placer/placer/internal/test/testproc"
)

// etcdLeader returns the index of the box that leads etcd, as the box asked sees it.
func (b *boxes) etcdLeader(asked *testproc.Node) (leader int) {
	b.t.Helper()
	url := asked.EmbeddedEtcdURL()
	c := testproc.Must(etcd.Dial(etcd.Config{Endpoints: []string{url}}))
	defer func() { _ = c.Close() }()
	await.Until(b.t, func() error {
		ctx, cancel := context.WithTimeout(b.t.Context(), 5*time.Second)
		defer cancel()
		list, err := c.MemberList(ctx)
		if err != nil {
			return err
		}
		status, err := c.Status(ctx, url)
		for _, m := range list.Members {
			if err == nil && m.ID == status.Leader {
				leader = slices.IndexFunc(b.nodes, func(n *testproc.Node) bool { return n.Name == m.Name })
				return nil
			}
		}
		return errors.Join(err, errors.New("etcd has no leader"))
	})
	return leader
}

func (b *boxes) awaitLeaderOtherThan(sick int) {
	b.t.Helper()
	await.Until(b.t, func() error {
		if b.etcdLeader(b.nodes[(sick+1)%3]) == sick {
			return errors.New("the sick box still leads etcd")
		}
		return nil
	})
}

func TestPlacementsGoOnWhenOneOfThreeBoxesIsSick(t *testing.T) {
	t.Parallel()
	for name, fault := range map[string]struct {
		fromLeader int
		frozen     bool
	}{"the leader is frozen": {0, true}, "a follower is frozen": {1, true}, "the leader crawls": {0, false}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			b := newBoxes(t, false)
			var disks []*testproc.Disk
			for _, n := range b.nodes {
				if fault.frozen {
					disks = append(disks, n.OwnDisk(1<<30))
				}
			}
			b.start(b.nodes...)
			sick := (b.etcdLeader(b.nodes[0]) + fault.fromLeader) % 3
			callers := []*client.Client{testcluster.Dial(t, b.nodes[(sick+1)%3].Addr), testcluster.Dial(t, b.nodes[(sick+2)%3].Addr)}
			place := func(from, to int) {
				for i := from; i < to; i++ {
					if _, err := callers[i%2].Place(t.Context(), external, []client.Object{{Key: fmt.Sprint("key", i), Size: 1}}); err != nil {
						t.Fatal(err)
					}
				}
			}
			place(0, 10)
			if fault.frozen {
				disks[sick].Freeze()
				defer disks[sick].Thaw()
			} else {
				defer b.nodes[sick].Crawl()()
			}
			place(10, 40)
			b.awaitLeaderOtherThan(sick)
		})
	}
}

func TestASickNodeHandsOverEtcdsLeadership(t *testing.T) {
	t.Parallel()
	b := newBoxes(t, false)
	var watched []string
	for i, n := range b.nodes {
		watched = append(watched, t.TempDir())
		n.Flags = append(slices.Clip(n.Flags), "--watch-path="+watched[i])
	}
	b.start(b.nodes...)
	sick := b.etcdLeader(b.nodes[0])
	testproc.Check(t, os.RemoveAll(watched[sick]))
	b.awaitLeaderOtherThan(sick)
}
