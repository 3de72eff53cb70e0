//go:build unix && long

package hosts

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/placer/placer/internal/test/testproc"
)

const namespace = "kept"

type rig struct {
	*testproc.Cluster
	t *testing.T
	// objects counts the managed objects that have been put. Their keys are their numbers.
	objects int
}

func newRig(t *testing.T, flags ...string) *rig {
	t.Parallel()
	r := &rig{Cluster: testproc.New(t, append([]string{"--partitions=4"}, flags...)...), t: t}
	r.Etcd.Start()
	return r
}

// joinOn starts a node on a host. With "" the node finds its host itself.
func (r *rig) joinOn(host string, flags ...string) *testproc.Node {
	r.t.Helper()
	n := r.Add(flags...)
	n.Env = []string{"PLACER_HOST=" + host}
	n.Start()
	r.AwaitReady()
	return n
}

func (r *rig) ctl(args ...string) testproc.Result {
	r.t.Helper()
	return r.Running()[0].Ctl("", append([]string{"-o", "json"}, args...)...)
}

func (r *rig) settle() {
	r.t.Helper()
	r.ctl("rebalance", "wait").Want(0)
}

func content(object int) string { return fmt.Sprintf("%x", sha256.Sum256(fmt.Append(nil, object))) }

func (r *rig) request(method string, object int, body string) (code int, answer string) {
	r.t.Helper()
	response := r.Running()[0].Request(method, fmt.Sprintf("/objects/%s/%d", namespace, object), strings.NewReader(body))
	return response.Code, string(response.Body)
}

func (r *rig) put(objects int) {
	r.t.Helper()
	for range objects {
		if code, answer := r.request(http.MethodPut, r.objects, content(r.objects)); code >= http.StatusMultipleChoices {
			r.t.Fatalf("putting object %d: %d %s", r.objects, code, answer)
		}
		r.objects++
	}
}

func (r *rig) readAll() {
	r.t.Helper()
	for object := range r.objects {
		if code, answer := r.request(http.MethodGet, object, ""); answer != content(object) {
			r.t.Fatalf("reading object %d: %d %s", object, code, answer)
		}
	}
}

// disksOf returns every byte in the data dirs of some nodes.
func (r *rig) disksOf(nodes ...*testproc.Node) (all []byte) {
	r.t.Helper()
	for _, n := range nodes {
		all = append(all, n.DiskBytes(".", "")...)
	}
	return all
}

// expectCopies checks that each object's bytes are on so many of the disks.
func (r *rig) expectCopies(copies int, disks ...[]byte) {
	r.t.Helper()
	wrong := 0
	for object := range r.objects {
		lacks := func(disk []byte) bool { return !bytes.Contains(disk, []byte(content(object))) }
		if len(slices.DeleteFunc(slices.Clone(disks), lacks)) != copies {
			wrong++
		}
	}
	if wrong > 0 {
		r.t.Fatalf("%d of %d objects are not on exactly %d of the %d disks", wrong, r.objects, copies, len(disks))
	}
}

func (r *rig) status() testproc.Status {
	r.t.Helper()
	return testproc.ReadStatus(r.t, r.Running()[0].Addr)
}

// expectStatus checks what the cluster survives, and that it has exactly the warnings that hold these texts.
func (r *rig) expectStatus(want testproc.Survives, warnings ...string) testproc.Status {
	r.t.Helper()
	s := r.status()
	if s.Survives != want || !slices.EqualFunc(s.Warnings, warnings, strings.Contains) {
		r.t.Fatalf("status is %+v; want it to survive %+v, and to warn of %q", s, want, warnings)
	}
	return s
}

type forecast struct {
	Objects  int
	Blockers []struct{ Kind string }
}

func (r *rig) forecast(args ...string) forecast {
	r.t.Helper()
	return testproc.Lines[forecast](r.ctl(append([]string{"rebalance", "plan"}, args...)...).Want(0))[0]
}
