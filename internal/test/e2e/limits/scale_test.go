//go:build unix

package limits

import (
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/cli/keylist"
	"github.com/placer/placer/internal/files"
	"github.com/placer/placer/internal/node"
	"github.com/placer/placer/internal/test/testcluster"
)

// cpuTime stands in for the clock, which on a busy machine favours short runs.
func cpuTime(t testing.TB) time.Duration {
	var usage syscall.Rusage
	if err := syscall.Getrusage(syscall.RUSAGE_SELF, &usage); err != nil {
		t.Fatal(err)
	}
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

// workload prepares some work on scale units of input, in a fresh namespace.
type workload func(t testing.TB, c *client.Client, namespace string, scale int) (work func() error)

func noise(bytes int) io.Reader {
	return io.LimitReader(rand.NewChaCha8([32]byte{}), int64(bytes))
}

var workloads = map[string]workload{
	"key-list": func(_ testing.TB, _ *client.Client, _ string, scale int) func() error {
		_, keys := objects("list", 2000*scale)
		text := strings.Join(keys, ",1\n") + ",1\n"
		return func() (err error) {
			for list := keylist.NewReader(strings.NewReader(text), keylist.Size); err == nil; {
				_, err = list.Next()
			}
			if errors.Is(err, io.EOF) {
				return nil
			}
			return err
		}
	},
	"batch": func(t testing.TB, c *client.Client, namespace string, scale int) func() error {
		list, _ := objects("batch", 1600*scale)
		return func() error {
			_, err := c.Place(t.Context(), namespace, list)
			return err
		}
	},
	"listing": func(t testing.TB, c *client.Client, namespace string, scale int) func() error {
		list, _ := objects("listing", 1600*scale)
		if _, err := c.Place(t.Context(), namespace, list); err != nil {
			t.Fatal(err)
		}
		return func() error {
			left := len(list)
			for _, err := range c.List(t.Context(), namespace, client.ListOptions{}) {
				if left--; err != nil {
					return err
				}
			}
			if left != 0 {
				return fmt.Errorf("%d records are missing", left)
			}
			return nil
		}
	},
	"object": func(t testing.TB, c *client.Client, namespace string, scale int) func() error {
		return func() error {
			if _, err := c.Put(t.Context(), namespace, "k", noise(scale*3<<19), client.PutOptions{}); err != nil {
				return err
			}
			r, err := c.Get(t.Context(), namespace, "k", client.GetOptions{})
			if err != nil {
				return err
			}
			_, err = io.Copy(io.Discard, r)
			return errors.Join(err, r.Close())
		}
	},
	"file": func(t testing.TB, c *client.Client, namespace string, scale int) func() error {
		files := files.New(c, namespace)
		return func() error {
			if _, err := files.Put(t.Context(), "f", noise(scale<<20), nil); err != nil {
				return err
			}
			f, err := files.Stat(t.Context(), "f")
			if err != nil {
				return err
			}
			return files.Get(t.Context(), f, io.Discard)
		}
	},
}

// cost runs a workload once. Its figures cover the client, the node and etcd.
func cost(t testing.TB, c *client.Client, w workload, scale int) (bytes float64, took time.Duration) {
	work := w(t, c, fmt.Sprintf("n%016x", rand.Uint64()), scale)
	bytes = float64(allocated(func() {
		start := cpuTime(t)
		if err := work(); err != nil {
			t.Fatal(err)
		}
		took = cpuTime(t) - start
	}))
	return bytes, took
}

func TestTenTimesTheInputAllocatesAboutTenTimesAsMuch(t *testing.T) {
	if testing.Short() {
		t.Skip("the race detector empties pools at random")
	}
	const most, tries = 13, 3
	c := testcluster.Start(t, 1, node.Config{}).Client()
	for name, w := range workloads {
		cost(t, c, w, 1) // what is made once would flatter the ratio
		// The node's chores allocate too, and may fall into any one run.
		for try := 1; ; try++ {
			small, _ := cost(t, c, w, 1)
			large, _ := cost(t, c, w, 10)
			if t.Logf("%s: %.1f times the bytes", name, large/small); large <= most*small {
				break
			}
			if try == tries {
				t.Fatalf("%s: ten times the input allocates %.0f bytes, against %.0f", name, large, small)
			}
		}
	}
}

// BenchmarkTenTimesTheInput reports the cost of ten times the input over that of the input.
func BenchmarkTenTimesTheInput(b *testing.B) {
	for name, w := range workloads {
		b.Run(name, func(b *testing.B) {
			c := testcluster.Start(b, 1, node.Config{}).Client()
			cost(b, c, w, 1)
			var bytes, seconds [2]float64
			for b.Loop() {
				for i, scale := range []int{1, 10} {
					spent, took := cost(b, c, w, scale)
					bytes[i], seconds[i] = bytes[i]+spent, seconds[i]+took.Seconds()
				}
			}
			b.ReportMetric(bytes[1]/bytes[0], "x-bytes")
			b.ReportMetric(seconds[1]/seconds[0], "x-cpu")
		})
	}
}
