//go:build unix && long

package boxes_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/test/await"
	"github.com/placer/placer/internal/test/testcluster"
	"github.com/placer/placer/internal/test/testproc"
)

const (
	external, managed = "external", "managed"
	// large is put and read as a stream.
	large = 2 << 20
)

func content(round, size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(round), byte(round >> 8)}).Read(data) // it never fails
	return data
}

// traffic is clients that write, read and delete, and remember what they left.
type traffic struct {
	rounds []atomic.Int64

	mu sync.Mutex
	// holders has where each key that stays was first seen, by namespace and key.
	holders map[[2]string][]string
	slowest time.Duration
}

func (tr *traffic) keep(ctx context.Context, c *client.Client, namespace string, keys ...string) error {
	records, err := c.Locate(ctx, namespace, keys)
	tr.mu.Lock()
	defer tr.mu.Unlock()
	for _, r := range records {
		if len(r.Nodes) != 2 {
			return fmt.Errorf("a stored key is %+v", r)
		}
		tr.holders[[2]string{namespace, r.Key}] = slices.Sorted(slices.Values(r.Nodes))
	}
	return err
}

func deleteOnce(ctx context.Context, c *client.Client, namespace, key string) error {
	outcomes, err := c.Delete(ctx, namespace, []string{key}, client.DeleteOptions{NoDrop: namespace == external})
	if err == nil && outcomes[0].Status != client.Deleted {
		err = fmt.Errorf("deleting: %+v", outcomes[0])
	}
	return err
}

func (tr *traffic) externalRound(ctx context.Context, c *client.Client, key string, _ int) error {
	placements, err := c.Reserve(ctx, external, []client.Object{{Key: key, Size: 1000}, {Key: key + "-brief", Size: 1000}})
	if err != nil {
		return err
	}
	for _, p := range placements {
		outcomes, err := c.Commit(ctx, external, []client.Reservation{{Key: p.Key, Generation: p.Generation}})
		if err != nil || outcomes[0].Status != client.Committed {
			return errors.Join(err, fmt.Errorf("committing: %+v", outcomes))
		}
	}
	return errors.Join(tr.keep(ctx, c, external, key), deleteOnce(ctx, c, external, key+"-brief"))
}

func (tr *traffic) managedRound(ctx context.Context, c *client.Client, key string, round int) error {
	data := content(round, 1000)
	if round%4 == 0 {
		data = content(round, large)
	}
	// A pipe cannot be sent again, so the put in flight has to finish.
	if _, err := c.Put(ctx, managed, key, struct{ io.Reader }{bytes.NewReader(data)}, client.PutOptions{}); err != nil {
		return fmt.Errorf("putting %d bytes: %w", len(data), err)
	}
	if err := wantBytes(ctx, c, key, data); err != nil {
		return err
	}
	if round%2 == 0 {
		return deleteOnce(ctx, c, managed, key)
	}
	return tr.keep(ctx, c, managed, key)
}

func wantBytes(ctx context.Context, c *client.Client, key string, want []byte) error {
	r, err := c.Get(ctx, managed, key, client.GetOptions{})
	if err != nil {
		return fmt.Errorf("getting: %w", err)
	}
	got, err := io.ReadAll(r)
	if err == nil && !bytes.Equal(got, want) {
		err = errors.New("got other bytes")
	}
	return errors.Join(err, r.Close())
}

// run starts two clients at each node.
func (tr *traffic) run(t *testing.T, b *boxes) (stop func()) {
	var stopping atomic.Bool
	var clients sync.WaitGroup
	tr.rounds = make([]atomic.Int64, 2*len(b.nodes))
	for i := range tr.rounds {
		c, work := testcluster.Dial(t, b.addrs(i/2)...), tr.externalRound
		if i%2 == 1 {
			work = tr.managedRound
		}
		clients.Go(func() {
			for round := 0; !stopping.Load(); round++ {
				key, began := fmt.Sprintf("client%d-%d", i, round), time.Now()
				if err := work(t.Context(), c, key, round); err != nil {
					t.Errorf("%s: %v", key, err)
				}
				tr.rounds[i].Add(1)
				tr.mu.Lock()
				tr.slowest = max(tr.slowest, time.Since(began))
				tr.mu.Unlock()
			}
		})
	}
	return sync.OnceFunc(func() {
		stopping.Store(true)
		clients.Wait()
	})
}

// flow waits until every client has done some whole rounds more.
func (tr *traffic) flow(t *testing.T) {
	t.Helper()
	for i := range tr.rounds {
		goal := tr.rounds[i].Load() + 2
		await.Until(t, func() error {
			if tr.rounds[i].Load() < goal {
				return fmt.Errorf("client %d is stuck", i)
			}
			return nil
		})
	}
}

func TestARollingRestartFailsNoCallAndMovesNoData(t *testing.T) {
	t.Parallel()
	b := newBoxes(t, false)
	b.start(b.nodes...)
	b.startFurther("box4")
	b.await(b.nodes...)

	// As in a real cluster, what is stored dwarfs what a restart's writes could skew.
	tr, c := &traffic{holders: map[[2]string][]string{}}, testcluster.Dial(t, b.addrs(0)...)
	objects, keys := make([]client.Object, 2000), make([]string, 2000)
	for i := range objects {
		keys[i] = fmt.Sprint("old-", i)
		objects[i] = client.Object{Key: keys[i], Size: 100 << 20}
	}
	if _, err := c.Place(t.Context(), external, objects); err != nil {
		t.Fatal(err)
	}
	// This mover says yes to everything, so any move that is planned shows in the records.
	const mover = `sed 's/.*"id":\("[^"]*"\|[0-9]*\).*/{"id":\1,"result":"ok"}/'`
	b.ctl(0, "rebalance", "wait", "--exec", mover).Want(0)
	if err := tr.keep(t.Context(), c, external, keys...); err != nil {
		t.Fatal(err)
	}
	testproc.Spawn(t, "mover", testproc.CtlCommand(t, b.addrs(0), "mover", "--exec", mover))

	stop := tr.run(t, b)
	defer stop()
	for _, n := range b.nodes {
		tr.flow(t)
		began := time.Now()
		terminate(t, n)
		t.Logf("%s stopped in %s", n.Name, time.Since(began))
		tr.flow(t)
		n.Start()
		n.AwaitReady() // and no more, as Kubernetes does
	}
	tr.flow(t)
	stop()
	t.Logf("%d keys stay, and the slowest round took %s", len(tr.holders), tr.slowest)

	b.ctl(0, "rebalance", "wait").Want(0)
	before := maps.Clone(tr.holders)
	for _, namespace := range []string{external, managed} {
		for r, err := range c.List(t.Context(), namespace, client.ListOptions{}) {
			if err != nil {
				t.Fatal(err)
			}
			name := [2]string{namespace, r.Key}
			if !slices.Equal(slices.Sorted(slices.Values(r.Nodes)), before[name]) {
				t.Errorf("%s was on %v, and is on %v", name, before[name], r.Nodes)
			}
			delete(before, name)
		}
	}
	if len(before) > 0 {
		t.Errorf("these keys are gone: %v", before)
	}
	b.ctl(0, "fsck", "--deep").Want(0)
}

func TestSIGTERMFinishesAPutInFlight(t *testing.T) {
	t.Parallel()
	n := testproc.NewNode(t, "box")
	n.Start()
	n.AwaitReady()
	// This is more than gRPC buffers, so the node has begun once it is written.
	data := content(0, 32<<20)
	body, feed := io.Pipe()
	done := make(chan error, 1)
	go func() {
		_, err := testcluster.Dial(t, n.Addr).Put(t.Context(), managed, "key", body, client.PutOptions{})
		done <- errors.Join(err, body.Close())
	}()
	_, err := feed.Write(data[:len(data)-1])
	n.Signal(syscall.SIGTERM)
	await.Until(t, func() error {
		conn, err := net.Dial("tcp", n.Addr)
		if errors.Is(err, syscall.ECONNREFUSED) {
			return nil
		}
		if err == nil {
			err = conn.Close()
		}
		return errors.Join(errors.New("the node still listens"), err)
	})
	_, lastErr := feed.Write(data[len(data)-1:])
	if err := errors.Join(err, lastErr, feed.Close(), <-done); err != nil {
		t.Fatal(err)
	}
	if code := n.Wait(); code != 0 {
		t.Fatalf("exit %d", code)
	}
	n.Restart()
	if err := wantBytes(t.Context(), testcluster.Dial(t, n.Addr), "key", data); err != nil {
		t.Fatal(err)
	}
}

func TestAPipedPutPassesOverANodeThatIsStarting(t *testing.T) {
	t.Parallel()
	b := newBoxes(t, false)
	starting, ready := b.nodes[0], b.newNode("lone")
	starting.Start()
	b.start(ready)
	wantWaiting(t, starting, "waiting for box2")
	pipe := struct{ io.Reader }{bytes.NewReader(content(0, large))}
	if _, err := testcluster.Dial(t, starting.Addr, ready.Addr).Put(t.Context(), managed, "key", pipe, client.PutOptions{}); err != nil {
		t.Fatal(err)
	}
}
