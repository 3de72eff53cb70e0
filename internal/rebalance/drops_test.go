package rebalance_test

import (
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/rebalance"
	"github.com/placer/placer/internal/test/testcluster"
)

func TestADeleteDuringACopyDropsBothEnds(t *testing.T) {
	r := newRig(t, 2, nil)
	r.write("k", 1)
	r.drain(r.locate("k0").Nodes[0], true)
	h := r.newHand()
	task := h.take(client.Copy)
	r.must(r.store.Delete(t.Context(), r.client, namespace, []string{"k0"}))
	h.do(task)
	for range 2 {
		drop := h.take(client.Drop)
		if drop.Position <= task.Position {
			t.Errorf("%+v does not come after %+v", drop, task)
		}
		h.do(drop)
	}
	if moved := r.awaitSettled(); len(moved.DroppedFrom) != 2 || r.locate("k0").State != client.StateMissing {
		t.Errorf("moved %+v, and the record is %+v", moved, r.locate("k0"))
	}
}

func TestACopyToANodeThatIsDrainedMeanwhileIsUndone(t *testing.T) {
	r := newRig(t, 3, nil)
	r.write("k", 1)
	r.drain(r.locate("k0").Nodes[0], true)
	h := r.newHand()
	task := h.take(client.Copy)
	r.store.Move(t.Context(), []client.Task{task})
	h.stop()
	r.drain(task.Node, true)
	if moved := r.settle(); moved.DroppedFrom[task.Node] != 1 {
		t.Errorf("moved %+v, want a drop from %s", moved, task.Node)
	}
}

func TestAMovedCopyStaysForTheDropDelay(t *testing.T) {
	const delay = 1500 * time.Millisecond
	r := newRig(t, 2, settings{"drop-delay": delay.String()})
	r.write("k", 1)
	r.drain(r.locate("k0").Nodes[0], true)
	h := r.newHand()
	task := h.take(client.Copy)
	copied := time.Now()
	h.do(task)
	drop := h.take(client.Drop)
	if waited := time.Since(copied); waited < delay || drop.Node != task.From || !slices.Equal(r.locate("k0").Nodes, []string{task.Node}) {
		t.Errorf("%+v came after %s, with the record at %v", drop, waited, r.locate("k0").Nodes)
	}
}

func TestAShorterDropDelayAppliesToDropsThatWait(t *testing.T) {
	r := newRig(t, 2, settings{"drop-delay": "24h"})
	r.write("k", 50)
	r.drain("node1", true)
	r.move(r.store, client.MoverOptions{})
	r.await(func(p *progress) bool { return p.GetObjects() == 0 && p.GetDrops() > 0 })
	if moved := r.store.Moved(); moved.Drops > 0 {
		t.Fatalf("moved %+v within the delay", moved)
	}
	r.set("drop-delay", "0s")
	r.awaitSettled()
}

func TestAnOldCopyIsKeptWhenTheNewOneIsLost(t *testing.T) {
	for _, replicas := range []string{"1", "2"} {
		t.Run(replicas, func(t *testing.T) {
			r := newRig(t, 3, settings{"replicas": replicas, "drop-delay": "24h"})
			r.write("k", 1)
			old := r.locate("k0").Nodes[0]
			r.drain(old, true)
			h := r.newHand()
			task := h.take(client.Copy)
			h.do(task)
			r.await(func(p *progress) bool { return p.GetObjects() == 0 && p.GetDrops() == 1 })
			h.stop()
			r.drain(task.Node, true) // so that no repair can hide it
			r.drain(old, false)
			r.store.Lose(task.Node)
			_, err := r.client.ReportLost(t.Context(), namespace, task.Node, []string{"k0"})
			r.must(err)
			r.set("drop-delay", "0s")
			if moved := r.settle(); moved.Drops > 0 || !slices.Contains(r.locate("k0").Nodes, old) {
				t.Errorf("moved %+v, and the holders are %v", moved, r.locate("k0").Nodes)
			}
		})
	}
}

func TestAKeyDoesNotReturnToANodeThatIsDroppingIt(t *testing.T) {
	r := newRig(t, 2, nil)
	objects := r.write("k", 1)
	first := r.locate("k0").Nodes[0]
	r.must(r.store.Delete(t.Context(), r.client, namespace, []string{"k0"}))
	h := r.newHand()
	drop := h.take(client.Drop)

	r.must(r.store.Write(t.Context(), r.client, namespace, objects))
	second := r.locate("k0").Nodes[0]
	if second == first {
		t.Fatalf("a write returned the key to %s", first)
	}
	if _, err := r.client.Import(t.Context(), namespace, []client.Holding{{Key: "k0", Size: objects[0].Size, Nodes: []string{first}}}, client.ImportOptions{}); !errors.Is(err, client.ErrUnavailable) {
		t.Fatalf("an import to %s: %v", first, err)
	}
	r.drain(second, true)
	r.await(func(p *progress) bool { return p.GetDrops() == 1 })
	feed := r.Nodes[0].Backend().Rebalancer.NewFeed(rebalance.Mover{})
	defer feed.Close()
	if tasks, _, err := feed.Next(t.Context(), 10); len(tasks) > 0 || err != nil {
		t.Fatalf("another mover got %v, %v", tasks, err)
	}

	h.do(drop)
	back := h.take(client.Copy)
	if back.Node != first || back.Position <= drop.Position {
		t.Errorf("after %+v came %+v", drop, back)
	}
}

func TestAnExpiredReservationIsDropped(t *testing.T) {
	r := newRig(t, 2, settings{"replicas": "2", "pending-ttl": "1s"})
	placements, err := r.client.Reserve(t.Context(), namespace, []client.Object{{Key: "k", Size: 5}})
	r.must(err)
	r.store.Upload(namespace, placements[0])
	r.move(r.store, client.MoverOptions{})
	testcluster.Eventually(t, func() error { return unless(r.store.Moved().Drops == 2, "moved %+v", r.store.Moved()) })
	r.awaitSettled()
}
