//go:build unix && long

package sick

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/placer/placer/internal/test/await"
	"github.com/placer/placer/internal/test/testcluster"
	"github.com/placer/placer/internal/test/testproc"
)

// ward is four nodes with two replicas. The last is the one to make sick.
type ward struct {
	*testproc.Cluster
	t       *testing.T
	healthy []*testproc.Node
	patient *testproc.Node
	disk    *testproc.Disk
	objects int
}

func startWard(t *testing.T) *ward {
	t.Parallel()
	w := &ward{Cluster: testproc.New(t, "--partitions=8", "--replicas=2", "--capacity=1GiB"), t: t}
	w.healthy, w.patient = []*testproc.Node{w.Add(), w.Add(), w.Add()}, w.Add()
	w.disk = w.patient.OwnDisk(2 << 30)
	w.Etcd.Start()
	for _, n := range w.Nodes {
		n.Start()
		n.AwaitReady()
	}
	t.Cleanup(w.disk.Thaw)
	w.AwaitReady()
	for range 24 {
		w.putAndGet(w.healthy[0])
	}
	return w
}

// content begins with a mark by which it can be found on a disk. Every eighth object is large enough to be streamed.
func content(object int) (mark, data []byte) {
	mark = fmt.Appendf(nil, "%x", sha256.Sum256(fmt.Append(nil, object)))
	if object%8 == 0 {
		return mark, append(mark, make([]byte, 1100<<10)...)
	}
	return mark, mark
}

// putAndGet puts a new object and reads an old one. It makes each call once, so any failure ends the test.
func (w *ward) putAndGet(through *testproc.Node) {
	w.t.Helper()
	_, data := content(w.objects)
	if r := through.Request(http.MethodPut, fmt.Sprint("/objects/ward/", w.objects), bytes.NewReader(data)); r.Code != http.StatusCreated {
		w.t.Fatalf("putting object %d through %s: %d %s", w.objects, through.Name, r.Code, r.Body)
	}
	w.objects++
	_, data = content(w.objects / 2)
	if r := through.Request(http.MethodGet, fmt.Sprint("/objects/ward/", w.objects/2), nil); !bytes.Equal(r.Body, data) {
		w.t.Fatalf("reading object %d through %s: %d %.200s", w.objects/2, through.Name, r.Code, r.Body)
	}
}

func (w *ward) status() testproc.Status { return testproc.ReadStatus(w.t, w.healthy[0].Addr) }

// serveUntilNamed keeps calling the healthy nodes until each one's status names the patient as sick, for this reason.
func (w *ward) serveUntilNamed(reason string) {
	w.t.Helper()
	names := func(warning string) bool { return strings.Contains(warning, "node4 is sick: "+reason) }
	await.Until(w.t, func() (err error) {
		for _, n := range w.healthy {
			w.putAndGet(n)
			if warnings := testproc.ReadStatus(w.t, n.Addr).Warnings; !slices.ContainsFunc(warnings, names) {
				err = fmt.Errorf("%s warns of %q", n.Name, warnings)
			}
		}
		return err
	})
}

// lacking returns the objects from first on that are not on two of the healthy nodes' disks.
func (w *ward) lacking(first int) (objects []int) {
	copies := map[int]int{}
	for _, n := range w.healthy {
		disk := n.DiskBytes("objects", "")
		for object := first; object < w.objects; object++ {
			if mark, _ := content(object); bytes.Contains(disk, mark) {
				copies[object]++
			}
		}
	}
	for object := first; object < w.objects; object++ {
		if copies[object] < 2 {
			objects = append(objects, object)
		}
	}
	return objects
}

func TestAFrozenNodeFailsNoCallAndIsRepaired(t *testing.T) {
	w := startWard(t)
	if len(w.lacking(0)) == 0 {
		t.Fatal("the patient holds no copy")
	}
	w.Ctl("", "config", "set", "down-after", "3s").Want(0)
	w.disk.Freeze()
	w.serveUntilNamed("its disk")
	for range 8 {
		w.putAndGet(w.patient) // it serves with the others' disks, streams too
	}
	await.Until(t, func() error {
		if s := w.status(); s.Node("node4").State != "down" || s.Short > 0 {
			return fmt.Errorf("status is %+v", s)
		}
		return nil
	})
	if objects := w.lacking(0); len(objects) > 0 {
		t.Errorf("objects %v were not repaired", objects)
	}
	if code, body, err := w.patient.Get("/readyz"); err != nil || code == http.StatusOK || !strings.Contains(body, "its disk has hung") {
		t.Errorf("/readyz of the frozen node: %d %q, %v", code, body, err)
	}

	w.disk.Thaw()
	w.patient.AwaitAlive(4)
	await.Until(t, func() error {
		if r := w.Ctl("", "fsck", "--deep"); r.Code != 0 || w.status().Node("node4").State != "active" {
			return fmt.Errorf("fsck says %s%s, and status %+v", r.Stdout, r.Stderr, w.status())
		}
		return nil
	})
}

func TestACrawlingNodeFailsNoCallAndIsSpared(t *testing.T) {
	w := startWard(t)
	caller, next := testcluster.Dial(t, w.patient.Addr, w.healthy[0].Addr), w.healthy[0]
	defer w.patient.Crawl()()
	w.serveUntilNamed("its process keeps pausing")

	first := w.objects
	for range 24 {
		w.putAndGet(next)
	}
	if objects := w.lacking(first); len(objects) > 0 {
		t.Errorf("objects %v did not go to two healthy nodes", objects)
	}
	// Its copies still count, so nothing is repaired or dropped.
	await.Until(t, func() error {
		if s := w.status(); !s.Node("node4").Alive || s.Node("node4").Objects == 0 || s.Short > 0 {
			return fmt.Errorf("status is %+v", s)
		}
		return nil
	})
	await.Until(t, func() error {
		_, err := caller.Locate(t.Context(), "ward", []string{"0"})
		w.Check(err)
		if _, metrics, err := next.Get("/metrics"); err != nil || strings.Contains(metrics, "\nplacer_located_keys_total 0\n") {
			return fmt.Errorf("the client stays with the crawling node (%w)", err)
		}
		return nil
	})
}
