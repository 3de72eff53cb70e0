//go:build unix && long

package e2e

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/test/await"
	"github.com/placer/placer/internal/test/testcluster"
	"github.com/placer/placer/internal/test/testproc"
)

// noiseFor returns bytes that follow from the key alone.
func noiseFor(key string, size int64) io.Reader {
	return io.LimitReader(rand.NewChaCha8(sha256.Sum256([]byte(key))), size)
}

func describeNoise(key string, size int64) client.PutOptions {
	hash := sha256.New()
	_, _ = io.Copy(hash, noiseFor(key, size)) // neither side can fail
	return client.PutOptions{Size: uint64(size), Checksum: client.Checksum(hash.Sum(nil))}
}

// readNoise fails unless r gives the key's bytes.
func readNoise(r io.Reader, key string, size int64) error {
	hash := sha256.New()
	if _, err := io.Copy(hash, r); err != nil {
		return err
	}
	if want := describeNoise(key, size).Checksum; !bytes.Equal(hash.Sum(nil), want[:]) {
		return fmt.Errorf("key %s came back with other bytes", key)
	}
	return nil
}

// interruption runs a function when a stream gets to it.
type interruption func()

func (f interruption) Read([]byte) (int, error) {
	f()
	return 0, io.EOF
}

func TestObjectsAreReadWithoutEtcd(t *testing.T) {
	t.Parallel()
	c := testproc.Start(t, 1)
	sizes := map[string]int64{"large": 3 << 20}
	for i := range 40 {
		sizes[fmt.Sprint("small", i)] = 1000
	}
	for key, size := range sizes {
		if _, err := c.Client().Put(t.Context(), "kept", key, noiseFor(key, size), client.PutOptions{}); err != nil {
			t.Fatal(err)
		}
	}
	// After these joins, the one holder is no candidate of about half of the keys.
	c.Ctl("", "rebalance", "pause").Want(0)
	for range 3 {
		c.Join()
	}
	c.AwaitReady()
	last := c.Nodes[3]
	reader := testcluster.Dial(t, last.Addr)
	readAll := func(when string, unconfirmed bool) {
		t.Helper()
		for key, size := range sizes {
			r, err := reader.Get(t.Context(), "kept", key, client.GetOptions{})
			if err != nil {
				t.Fatalf("%s: %v", when, err)
			}
			if err := errors.Join(readNoise(r, key, size), r.Close()); err != nil || r.Info.Unconfirmed != unconfirmed {
				t.Fatalf("%s: %+v, %v", when, r.Info, err)
			}
		}
	}

	c.Etcd.Kill()
	readAll("while etcd is down", true)
	for _, n := range c.Nodes {
		n.Kill()
	}
	for _, n := range c.Nodes {
		n.Start()
	}
	readAll("after a restart of all nodes", true)
	if _, err := reader.Stat(t.Context(), "kept", "unknown"); !errors.Is(err, client.ErrUnavailable) {
		t.Errorf("an unknown key: %v", err)
	}
	if found := last.Ctl("", "-n", "kept", "-o", "json", "locate", "large").Want(0, "unconfirmed").Stdout; !strings.Contains(found, `"nodes":["node1"]`) || !strings.Contains(found, `"unconfirmed":true`) {
		t.Errorf("locate says %s", found)
	}
	last.Ctl("", "-n", "kept", "locate", "unknown", "--timeout", "1s").Want(3)

	c.Etcd.Start()
	c.AwaitReady()
	readAll("once etcd is back", false)
	if _, err := reader.Stat(t.Context(), "kept", "unknown"); !errors.Is(err, client.ErrNotFound) {
		t.Errorf("an unknown key, once etcd is back: %v", err)
	}
}

func TestAStreamOutlivesItsHolder(t *testing.T) {
	t.Parallel()
	const size = 32 << 20 // more than the connections on its way can hold
	c := testproc.Start(t, 4, "--replicas", "2")
	entry := testcluster.Dial(t, c.Nodes[0].Addr)
	killHolder := func(key string) {
		await.Until(t, func() error {
			records, err := entry.Locate(t.Context(), "kept", []string{key})
			if err != nil {
				return err
			}
			for _, name := range records[0].Nodes {
				if i := slices.IndexFunc(c.Nodes, func(n *testproc.Node) bool { return n.Name == name }); i > 0 {
					c.Nodes[i].Kill()
					return nil
				}
			}
			return errors.New("it has no holder yet")
		})
	}

	body := noiseFor("k", size)
	body = io.MultiReader(io.LimitReader(body, size/2), interruption(func() { killHolder("k") }), body)
	if _, err := entry.Put(t.Context(), "kept", "k", body, describeNoise("k", size)); err != nil {
		t.Fatal(err)
	}
	r, err := entry.Get(t.Context(), "kept", "k", client.GetOptions{})
	if err != nil {
		t.Fatal(err)
	}
	if err := errors.Join(readNoise(io.MultiReader(io.LimitReader(r, 1), interruption(func() { killHolder("k") }), r), "k", size), r.Close()); err != nil {
		t.Fatal(err)
	}
}

// BenchmarkHugeObject gives the most memory that any node has had, after an
// object of 16 MiB and after one of 1 GiB. Their lengths are not announced.
func BenchmarkHugeObject(b *testing.B) {
	c := testproc.Start(b, 2, "--replicas", "2")
	for _, mebibytes := range []int64{16, 1024} {
		key, size := fmt.Sprint(mebibytes, "MiB"), mebibytes<<20
		if _, err := c.Client().Put(b.Context(), "kept", key, noiseFor(key, size), client.PutOptions{}); err != nil {
			b.Fatal(err)
		}
		r, err := c.Client().Get(b.Context(), "kept", key, client.GetOptions{})
		if err == nil {
			err = errors.Join(readNoise(r, key, size), r.Close())
		}
		if err != nil {
			b.Fatal(err)
		}
		var peak float64
		for _, n := range c.Nodes {
			text, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", n.PID()))
			_, line, _ := strings.Cut(string(text), "VmHWM:")
			var kibibytes float64
			if _, err := fmt.Sscan(line, &kibibytes); err != nil {
				b.Skip("this system does not tell a process's peak memory")
			}
			peak = max(peak, kibibytes/1024)
		}
		b.ReportMetric(peak, "peak-MiB-after-"+key)
	}
}
