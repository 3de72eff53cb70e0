//go:build unix && long

package startup

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/test/testproc"
)

// twoClusters starts two lone nodes, whose clusters have the same name.
func twoClusters(t *testing.T) (own, other *testproc.Node) {
	own, other = testproc.NewNode(t, "node"), testproc.NewNode(t, "node")
	own.Start()
	start(other)
	own.AwaitReady()
	return own, other
}

func TestPlacerctlRefusesAddressesOfTwoClusters(t *testing.T) {
	t.Parallel()
	a, b := twoClusters(t)
	file, data := filepath.Join(t.TempDir(), "file"), []byte(rand.Text())
	testproc.Check(t, os.WriteFile(file, data, 0o600))
	for _, addrs := range [][]string{{a.Addr, b.Addr}, {b.Addr, testproc.FreeAddr(t), a.Addr}} {
		for _, args := range [][]string{{"file", "put", file}, {"place", "key", "1"}, {"ls"}, {"mover", "--exec=cat"}} {
			testproc.Ctl(t, addrs, "", args...).Want(2, "2 different clusters", a.Addr, b.Addr)
		}
	}
	for _, n := range []*testproc.Node{a, b} {
		if n.Ctl("", "locate", "key").Want(1); n.Holds(data) {
			t.Errorf("the node at %s has the file", n.Addr)
		}
	}

	// Without an answer to GetCluster, a call to the hung address would wait 3 s for its connection.
	b.Pause()
	fastest := time.Hour
	for range 5 {
		began := time.Now()
		testproc.Ctl(t, []string{b.Addr, a.Addr}, "", "file", "put", file).Want(0)
		fastest = min(fastest, time.Since(began))
	}
	if t.Logf("a run with a hung address took %s", fastest); fastest > 2*time.Second || !a.Holds(data) {
		t.Errorf("with a hung address, the fastest run took %s, and the file is stored: %t", fastest, a.Holds(data))
	}
}

type idleMover struct{}

func (idleMover) Move(context.Context, []client.Task) []error { return nil }

func TestAClientKeepsToItsCluster(t *testing.T) {
	t.Parallel()
	own, other := twoClusters(t)
	other.Kill()
	c, err := client.New([]string{other.Addr, own.Addr}, client.WithTimeout(time.Minute))
	testproc.Check(t, err)
	t.Cleanup(func() { _ = c.Close() })
	data := []byte(rand.Text())
	small := func(ctx context.Context) error {
		_, err := c.PutBatch(ctx, "blobs", []client.Blob{{Key: rand.Text(), Data: data}})
		return err
	}
	testproc.Check(t, small(t.Context()))
	own.Kill()
	start(other)

	calls := map[string]func(context.Context) error{
		"streamed put": func(ctx context.Context) error {
			_, err := c.Put(ctx, "blobs", "large", io.LimitReader(strings.NewReader(strings.Repeat(string(data), 100_000)), 2<<20), client.PutOptions{})
			return err
		},
		"mover": func(ctx context.Context) error {
			var outage atomic.Pointer[error]
			err := c.RunMover(ctx, idleMover{}, client.MoverOptions{OnOutage: func(err error) { outage.Store(&err) }})
			if last := outage.Load(); last != nil {
				return *last
			}
			return err
		},
	}
	// The retries of these come so fast that they open lines, which later ones then take.
	for i := range 4 {
		calls[fmt.Sprint("small put ", i)] = small
	}
	for name, call := range calls {
		other.Await(func() error {
			ctx, cancel := context.WithTimeout(t.Context(), 700*time.Millisecond)
			defer cancel()
			err := call(ctx)
			if err == nil {
				t.Fatalf("the other cluster took the %s", name)
			}
			if !errors.Is(err, client.ErrUnavailable) || !strings.Contains(err.Error(), "another cluster") {
				return fmt.Errorf("the %s gave %w", name, err)
			}
			return nil
		})
	}
	if other.Holds(data) {
		t.Error("the other cluster's disk has the client's bytes")
	}

	start(own)
	data = []byte(rand.Text())
	for range 100 {
		testproc.Check(t, small(t.Context()))
	}
	if !own.Holds(data) || other.Holds(data) {
		t.Error("the bytes must be on the first cluster's disk alone")
	}
}
