package rebalance_test

import (
	"errors"
	"testing"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/directory/record"
	"github.com/placer/placer/internal/rebalance"
	"github.com/placer/placer/internal/test/testcluster"
	"github.com/placer/placer/internal/test/teststore"
)

// owe leaves n drops to be done in a namespace.
func (r *rig) owe(space string, n int) {
	objects := teststore.Objects("k", n)
	for i := range objects {
		objects[i].Size = 1
	}
	_, err := r.client.Place(r.t.Context(), space, objects)
	r.must(err)
	_, err = r.client.Delete(r.t.Context(), space, teststore.Keys(objects), client.DeleteOptions{})
	r.must(err)
}

func (r *rig) feedFor(scope rebalance.Scope, id record.MoverID, resumed bool) *rebalance.Feed {
	feed := r.Nodes[0].Backend().Rebalancer.NewFeed(rebalance.Mover{Filter: rebalance.Filter{Scope: scope}, ID: id, Resumed: resumed})
	r.t.Cleanup(feed.Close)
	return feed
}

// takeAll has a feed answer tasks until it has had n, all of one namespace.
func (r *rig) takeAll(feed *rebalance.Feed, space string, n int, result rebalance.Result) {
	r.t.Helper()
	seen := map[string]bool{}
	testcluster.Eventually(r.t, func() error {
		tasks, _, err := feed.Next(r.t.Context(), n)
		var answers []rebalance.Answer
		for _, task := range tasks {
			if string(task.Namespace) != space {
				r.t.Fatalf("the mover of %s got %+v", space, task)
			}
			seen[task.Key], answers = true, append(answers, rebalance.Answer{Task: task, Result: result})
		}
		return errors.Join(err, feed.Settle(r.t.Context(), answers), unless(len(seen) == n, "%d of %d tasks have come", len(seen), n))
	})
}

func TestTasksThatNobodyDoesHoldUpNoOtherNamespace(t *testing.T) {
	r := newRig(t, 1, nil)
	rebalancer := r.Nodes[0].Backend().Rebalancer
	const lanes = 8 * 16 // the rig has 8 partitions
	rebalancer.LimitLanes(16)
	r.owe("idle", 3*lanes)
	// This mover holds full lanes of tasks, and never answers.
	stalled, held := r.feedFor("idle", 0, false), 0
	testcluster.Eventually(t, func() error {
		tasks, _, err := stalled.Next(t.Context(), 3*lanes)
		held = len(tasks)
		return errors.Join(err, unless(held > 0, "no task has come"))
	})
	if held != lanes {
		t.Fatalf("the stalled mover has %d tasks, and its lanes hold %d", held, lanes)
	}
	r.owe("unserved", 3*lanes)
	r.owe("idle2", 5)
	r.takeAll(r.feedFor("idle2/other", 0, false), "idle2", 5, rebalance.Done)

	if work, _, err := rebalancer.Glance(t.Context()); err != nil || !work.NeedsMover || !work.LimitedMovers {
		t.Errorf("with one namespace unserved, the work is %+v, %v", work, err)
	}
	r.takeAll(r.feedFor("unserved", 0, false), "unserved", 3*lanes, rebalance.Done)
	testcluster.Eventually(t, func() error {
		work, _, err := rebalancer.Glance(t.Context())
		return errors.Join(err, unless(!work.NeedsMover, "every namespace has its mover, and the work is %+v", work))
	})
}

func TestAReleaseKeepsToItsScope(t *testing.T) {
	r := newRig(t, 1, nil)
	rebalancer := r.Nodes[0].Backend().Rebalancer
	const id = 7
	for _, space := range []string{"a", "b"} {
		r.owe(space, 1)
		silent := r.feedFor(rebalance.Scope(space), id, false)
		testcluster.Eventually(t, func() error {
			tasks, _, err := silent.Next(t.Context(), 1)
			return errors.Join(err, unless(len(tasks) > 0, "no task has come"))
		})
		silent.Close()
	}
	// A mover of a that comes back under the same ID speaks only for a.
	r.takeAll(r.feedFor("a", id, true), "a", 1, rebalance.Done)
	for scope, want := range map[rebalance.Scope]uint64{"a": 0, "b": 1} {
		if open, err := rebalancer.Release(t.Context(), id, scope); open != want || err != nil {
			t.Errorf("%s had %d open handouts, want %d: %v", scope, open, want, err)
		}
	}
	r.takeAll(r.feedFor("b", 0, false), "b", 1, rebalance.Done)
	for _, scope := range []rebalance.Scope{"a", rebalance.AllNamespaces} {
		if keys, err := rebalancer.Release(t.Context(), rebalance.AllMovers, scope); keys != 1 || err != nil {
			t.Errorf("the release of %q freed %d keys, want 1: %v", scope, keys, err)
		}
	}
}
