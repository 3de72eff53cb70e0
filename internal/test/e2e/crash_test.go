//go:build unix && long

package e2e

import (
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/test/await"
	"github.com/placer/placer/internal/test/testcluster"
	"github.com/placer/placer/internal/test/testproc"
	"github.com/placer/placer/internal/test/teststore"
)

// writers keep a cluster busy, and remember what it has acknowledged.
type writers struct {
	t      *testing.T
	series atomic.Int64

	mu           sync.Mutex
	acknowledged []client.Placement
}

// during runs interrupt while writes of many sizes are in flight through every
// node. It returns the errors that the writers had before interrupt ended.
func (w *writers) during(addrs []string, interrupt func()) error {
	w.t.Helper()
	var clients []*client.Client
	var running sync.WaitGroup
	var stopping atomic.Bool
	var errs error
	stop := func() {
		stopping.Store(true)
		for _, c := range clients {
			_ = c.Close() // it ends their retries
		}
		running.Wait()
	}
	defer stop()
	for first := range addrs {
		c := testcluster.Dial(w.t, slices.Concat(addrs[first:], addrs[:first])...)
		clients = append(clients, c)
		for _, batch := range []int{1, 500} {
			running.Go(func() {
				for err := error(nil); err == nil; {
					var placements []client.Placement
					placements, err = store(w.t, c, chunks(int(w.series.Add(1)), batch))
					w.mu.Lock()
					if err == nil {
						w.acknowledged = append(w.acknowledged, placements...)
					} else if !stopping.Load() {
						errs = errors.Join(errs, err)
					}
					w.mu.Unlock()
				}
			})
		}
	}
	w.awaitMore(scaled(20_000))
	interrupt()
	stop()
	return errs
}

func (w *writers) count() int {
	w.mu.Lock()
	defer w.mu.Unlock()
	return len(w.acknowledged)
}

func (w *writers) awaitMore(n int) {
	w.t.Helper()
	want := w.count() + n
	await.Until(w.t, func() error {
		if got := w.count(); got < want {
			return fmt.Errorf("only %d of %d writes were acknowledged", got, want)
		}
		return nil
	})
}

func killAtOnce(processes ...*testproc.Process) {
	for _, p := range processes {
		p.Signal(syscall.SIGKILL)
	}
	for _, p := range processes {
		p.Kill()
	}
}

func TestAcknowledgedWritesSurviveKillingEverything(t *testing.T) {
	t.Parallel()
	for name, embedded := range map[string]bool{"external etcd": false, "embedded etcd": true} {
		t.Run(name, func(t *testing.T) {
			c := testproc.New(t, "--replicas=2")
			if embedded {
				host := testproc.NewNode(t, "node1", "--replicas=2", "--capacity=1TiB")
				c.Nodes = append(c.Nodes, host)
			}
			for len(c.Nodes) < 3 {
				if n := c.Add(); embedded {
					n.Flags = []string{"--etcd=" + c.Nodes[0].EmbeddedEtcdURL(), "--capacity=1TiB"}
				}
			}
			start := func() (all []*testproc.Process) {
				if !embedded {
					c.Etcd.Start()
					all = append(all, c.Etcd.Process)
				}
				for _, n := range c.Nodes {
					n.Move()
					n.Start()
					n.AwaitReady()
					all = append(all, n.Process)
				}
				return all
			}

			w, all := &writers{t: t}, start()
			for range 3 {
				if err := w.during(c.Addrs(), func() { killAtOnce(all...) }); err != nil {
					t.Logf("as the cluster died: %v", err)
				}
				all = start()
				wantStored(t, c.Client(), w.acknowledged)
			}
			after := testproc.ReadStatus(t, c.Addrs()...)
			for _, n := range c.Nodes {
				if len(after.Nodes) != 3 || after.Node(n.Name).Addr != n.Addr {
					t.Errorf("want 3 nodes, with %s at %s, got %+v", n.Name, n.Addr, after.Nodes)
				}
			}
		})
	}
}

func TestWritersOutlastOneFault(t *testing.T) {
	t.Parallel()
	c := testproc.Start(t, 3)
	w := &writers{t: t}
	for _, fault := range []struct {
		name  string
		cause func()
	}{
		{"etcd is killed", func() { c.Etcd.Kill(); c.Etcd.Start() }},
		{"a node is killed", func() { c.Nodes[0].Restart() }},
		{"a node is stopped", func() { c.Nodes[1].Terminate(); c.Nodes[1].Restart() }},
	} {
		err := w.during(c.Addrs(), func() {
			fault.cause()
			w.awaitMore(scaled(10_000))
		})
		if err != nil {
			t.Errorf("when %s: %v", fault.name, err)
		}
	}
	wantStored(t, c.Client(), w.acknowledged)
}

func TestADeadHomeCostsNoWaitForGossip(t *testing.T) {
	t.Parallel()
	c := testproc.Start(t, 3)
	entry, victim := c.Nodes[0], c.Nodes[2]
	caller := testcluster.Dial(t, entry.Addr)
	// A machine can stall for as long as gossip takes, so one round in time is proof enough.
	for round := range 5 {
		before := place(t, caller, chunks(2*round, 1000))
		if !slices.ContainsFunc(before, func(p client.Placement) bool { return homeOf(entry, p.Key) == victim.Name }) {
			t.Fatalf("%s is home to none of the keys", victim.Name)
		}
		victim.Kill()
		after := place(t, caller, chunks(2*round+1, 1000))
		wantStored(t, caller, slices.Concat(before, after))
		if testproc.ReadStatus(t, entry.Addr).Node(victim.Name).Alive {
			return
		}
		victim.Restart()
		c.AwaitReady()
	}
	t.Error("the calls were answered only after gossip had found the home dead")
}

func homeOf(n *testproc.Node, key string) string {
	return testproc.Lines[struct{ Home string }](n.Ctl("", "-o", "json", "explain", key))[0].Home
}

func TestAFrozenHomeWakesToTheTruth(t *testing.T) {
	t.Parallel()
	c := testproc.Start(t, 3)
	others, sleeper := testcluster.Dial(t, c.Nodes[0].Addr), testcluster.Dial(t, c.Nodes[2].Addr)
	doomed := chunks(1, 1000)
	place(t, sleeper, doomed)

	c.Nodes[2].Pause()
	placed := place(t, others, chunks(2, 1000))
	if _, err := others.Delete(t.Context(), "", teststore.Keys(doomed), client.DeleteOptions{NoDrop: true}); err != nil {
		t.Fatal(err)
	}
	c.Nodes[2].Resume()

	records, err := sleeper.Locate(t.Context(), "", teststore.Keys(doomed))
	if err != nil {
		t.Fatal(err)
	}
	if i := slices.IndexFunc(records, func(r client.Record) bool { return r.State != client.StateMissing }); i >= 0 {
		t.Errorf("the node still remembers %+v", records[i])
	}
	wantStored(t, sleeper, placed)
}

func TestAListCutShortSaysWhereToResume(t *testing.T) {
	t.Parallel()
	c := testproc.Start(t, 1)
	objects := chunks(1, 200)
	cmd := testproc.CtlCommand(t, c.Addrs(), "--timeout=3s", "place", "-f", "-")
	stdin, err := cmd.StdinPipe()
	if err != nil {
		t.Fatal(err)
	}
	send := func(objects []client.Object) {
		if _, err := io.WriteString(stdin, teststore.List(objects)); err != nil {
			t.Fatal(err)
		}
	}
	ctl := testproc.Spawn(t, "placerctl", cmd)
	send(objects[:100])
	ctl.AwaitLog(objects[99].Key)
	c.Etcd.Kill()
	send(objects[100:])

	code := ctl.Wait()
	said := regexp.MustCompile(regexp.QuoteMeta(c.Etcd.URL()) + `.*100 lines applied, resume from line (\d+)`).FindStringSubmatch(ctl.Log())
	if code != 3 || said == nil {
		t.Fatalf("want exit 3, etcd's address and the line to resume from; got exit %d", code)
	}
	c.Nodes[0].Ctl("", "--timeout=1s", "locate", "unknown").Want(3) // and not "missing"

	c.Etcd.Start()
	line, _ := strconv.Atoi(said[1])
	c.Ctl(teststore.List(objects[line-1:]), "place", "-f", "-").Want(0)
	c.Ctl(teststore.List(objects), "locate", "-f", "-").Want(0)
}
