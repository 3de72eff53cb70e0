//go:build unix && long

package boxes_test

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/placer/placer/internal/test/testproc"
)

func bothWays(t *testing.T, test func(t *testing.T, b *boxes)) {
	t.Parallel()
	for _, secured := range []bool{false, true} {
		t.Run(fmt.Sprintf("secrets=%t", secured), func(t *testing.T) {
			t.Parallel()
			test(t, newBoxes(t, secured))
		})
	}
}

func TestAnyBoxCanDie(t *testing.T) {
	bothWays(t, func(_ *testing.T, b *boxes) {
		b.start(b.nodes[2], b.nodes[0], b.nodes[1])
		further := b.startFurther("box4")
		var keys []string
		for i, n := range b.nodes[:3] {
			n.Kill()
			keys = append(keys, "without-"+n.Name)
			b.ctl(i, "place", keys[i], "1KB").Want(0)
			b.ctl(i, append([]string{"locate"}, keys...)...).Want(0)
			further.Ctl("", append([]string{"locate", keys[i]}, b.ctlFlags...)...).Want(0)
			b.start(n)
		}
	})
}

func TestADeadBoxIsReplaced(t *testing.T) {
	bothWays(t, func(t *testing.T, b *boxes) {
		b.start(b.nodes...)
		b.ctl(0, "place", "before", "1KB").Want(0)
		old := b.nodes[2]
		old.Kill()

		b.nodes[2] = b.newNode(old.Name, peersFlag(b.peers...))
		b.nodes[2].WantRefused(`the etcd member "box3" has run before`)
		b.newNode("box4", peersFlag(b.peers[0], b.peers[1], "box4="+testproc.FreeAddr(t)), "--replace").WantRefused("but the running etcd has")
		b.nodes[2].Flags = append(b.nodes[2].Flags, "--replace")
		b.start(b.nodes[2])

		// The new member must have the log, and a vote.
		b.nodes[0].Kill()
		b.ctl(2, "place", "after", "1KB").Want(0)
		b.ctl(2, "locate", "before", "after").Want(0)

		b.start(b.nodes[0])
		terminate(t, b.nodes[2])
		old.WantRefused("once another has replaced it")
		b.start(b.nodes[2]) // a --replace that was left in does no harm
		if strings.Contains(b.nodes[2].Log(), "replaced the etcd member") {
			t.Error("a member with data replaced itself")
		}
	})
}

func TestAReplacementTakesANewAddress(t *testing.T) {
	t.Parallel()
	b := newBoxes(t, false)
	b.start(b.nodes...)
	moved := b.newNode("box3", peersFlag(b.peers[0], b.peers[1], "box3="+testproc.FreeAddr(t)), "--replace")
	moved.WantRefused("the etcd member box3 is running at")
	b.nodes[2].Kill()
	b.nodes[2] = moved
	b.start(moved)

	terminate(t, b.nodes[0])
	b.start(b.nodes[0])
	b.nodes[0].AwaitLog("--etcd-peers disagrees with the members that etcd has stored")
	b.ctl(0, "place", "key", "1KB").Want(0)
}

func wantWaiting(t *testing.T, n *testproc.Node, reason string) {
	t.Helper()
	n.Await(func() error {
		if code, body, err := n.Get("/readyz"); code != http.StatusServiceUnavailable || !strings.Contains(body, reason) {
			return fmt.Errorf("want 503 with %q from %s, got %d %q (%w)", reason, n.Name, code, body, err)
		}
		return nil
	})
	if code, _, err := n.Get("/healthz"); code != http.StatusOK {
		t.Fatalf("/healthz of a waiting node: %d, %v", code, err)
	}
}

func TestBoxesWaitForEachOther(t *testing.T) {
	t.Parallel()
	b := newBoxes(t, false)
	first := b.nodes[0]
	first.Start()
	wantWaiting(t, first, "waiting for box2")
	terminate(t, first)

	first.Start()
	misled := b.newNode("box2", peersFlag(b.peers[0], b.peers[1], "box9="+testproc.FreeAddr(t)))
	misled.Start()
	wantWaiting(t, first, "--etcd-peers must be the same on every member")
	terminate(t, misled)
	b.nodes[1].Start()
	b.nodes[2].Start()
	b.await(b.nodes...)
	b.ctl(0, "place", "key", "1KB").Want(0)
	for _, n := range b.nodes {
		n.Kill()
	}

	// Two empty disks are a majority, and must not found a second cluster.
	empty := []*testproc.Node{b.newNode("box2", peersFlag(b.peers...)), b.newNode("box3", peersFlag(b.peers...))}
	for _, n := range empty {
		n.Start()
	}
	for _, n := range empty {
		n.Await(func() error {
			if _, body, _ := n.Get("/readyz"); !strings.Contains(body, "waiting for box1 (") || strings.Contains(body, " and box") {
				return fmt.Errorf("%s is not waiting for box1 alone: %s", n.Name, body)
			}
			return nil
		})
	}
	first.Start()
	for _, n := range empty {
		if code := n.Wait(); code != 2 || !strings.Contains(n.Log(), "pass --replace") {
			t.Fatalf("the empty %s ended with exit %d", n.Name, code)
		}
	}
	wantWaiting(t, first, "waiting for a majority")
	terminate(t, first)

	b.start(b.nodes[1], b.nodes[2])
	b.ctl(1, "locate", "key").Want(0)

	first.Flags = b.serveFlags
	first.WantRefused("cannot run alone")
	first.Flags = []string{peersFlag("box1="+testproc.FreeAddr(t), b.peers[1], b.peers[2])}
	first.WantRefused("holds the etcd member box1=http://" + strings.TrimPrefix(b.peers[0], "box1="))
}

func TestFlagsThatCannotWork(t *testing.T) {
	t.Parallel()
	b := newBoxes(t, false)
	// Each is refused before anything is dialled or looked up.
	remote := peersFlag("box1=box1.invalid:2380", "box2=box2.invalid:2380", "box3=box3.invalid:2380")
	exposed := []string{"--listen=0.0.0.0:0", "--gossip=0.0.0.0:0", "--etcd-listen=0.0.0.0:2379"}
	dir := t.TempDir()
	testproc.Run(t, testproc.Command(t, "placer", "secrets", "init", dir)).Want(0)
	allButEtcd := []string{"--tls-cert=" + dir + "/node/tls.crt", "--tls-key=" + dir + "/node/tls.key", "--tokens=" + dir + "/node/tokens.yaml", "--keyring=" + dir + "/node/keyring"}
	for why, flags := range map[string][]string{
		"exclude each other":                {peersFlag(b.peers...), "--etcd=" + b.nodes[0].EmbeddedEtcdURL()},
		"has no entry for this node":        {peersFlag(b.peers...), "--name=box7"},
		"it takes 3 members":                {peersFlag(b.peers[:2]...)},
		"one for clients and one for":       {peersFlag(b.peers...), "--etcd-listen=" + strings.TrimPrefix(b.peers[0], "box1=")},
		"pass --etcd-listen 0.0.0.0:":       {remote},
		"pass --listen 0.0.0.0:":            {remote, exposed[2]},
		"lacks --etcd-ca, --etcd-cert and ": append(append(exposed, remote), allButEtcd...),
	} {
		b.newNode("box1", flags...).WantRefused(why)
	}

	lone := b.newNode("box1")
	b.start(lone)
	terminate(t, lone)
	lone.Flags = b.nodes[0].Flags
	lone.WantRefused("holds a lone etcd")
}
