//go:build linux

package faults

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/placer/placer/client"
)

// The tenants' namespaces. Their keys are those of the other namespaces, so that a step taken in the wrong one shows.
const (
	tieredChunks  = "tiered-chunks"
	tieredObjects = "tiered-objects"
	doomed        = "doomed"
)

var tenantNames = []string{tieredChunks, tieredObjects, doomed}

const (
	// firstKeys are written to a tenant before the faults.
	firstKeys  = 8
	tenantSize = 1000
	// callPatience is how long an operator or a tenant waits for one answer.
	callPatience = 3 * time.Second
)

// tenant is a namespace that an operator changes or removes. Nothing is deleted from it
// otherwise, so it needs no history: whatever was acknowledged must stay.
type tenant struct {
	*run
	name  string
	store modelStore

	mu   sync.Mutex
	kind client.Kind
	kept map[string]keptObject
	// policies are those that have been asked for. A call that was given up may take effect at any time.
	policies []policy
}

// keptObject has copies only if its writer saw the holders.
type keptObject struct {
	size, generation uint64
	copies           int
}

func (r *run) addTenants() {
	r.tenants = map[string]*tenant{}
	for _, name := range tenantNames {
		r.tenants[name] = &tenant{run: r, name: name, store: modelStore{unordered: r.plan.unordered, copies: map[copyName]storedCopy{}}}
	}
}

// open creates the namespace, and writes its first keys.
func (t *tenant) open(kind client.Kind, first policy, quota uint64) {
	t.reset(kind, first)
	settings := first.settings()
	settings.Quota = &quota
	t.await("opening "+t.name, func(ctx context.Context) error {
		if _, err := t.operator.client.CreateNamespace(ctx, t.name, kind, settings); err != nil {
			return err
		}
		return t.writeAll(ctx, t.operator.client, firstKeys, tenantSize)
	})
}

// reset begins a life of the namespace, and returns the objects of the last.
func (t *tenant) reset(kind client.Kind, first policy) map[string]keptObject {
	t.mu.Lock()
	defer t.mu.Unlock()
	old := t.kept
	t.kind, t.kept, t.policies = kind, map[string]keptObject{}, []policy{first}
	return old
}

func (t *tenant) state() (client.Kind, map[string]keptObject, []policy) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.kind, maps.Clone(t.kept), slices.Clone(t.policies)
}

func (t *tenant) writeAll(ctx context.Context, c *client.Client, keys int, size uint64) error {
	_, kept, _ := t.state()
	for n := range keys {
		if key := fmt.Sprint("k", n); kept[key].size == 0 {
			if err := t.keep(ctx, c, key, size); err != nil {
				return err
			}
		}
	}
	return nil
}

// keep writes an object that must stay.
func (t *tenant) keep(ctx context.Context, c *client.Client, key string, size uint64) error {
	o, err := t.write(ctx, c, key, size)
	if err == nil {
		t.mu.Lock()
		defer t.mu.Unlock()
		t.kept[key] = o
	}
	return err
}

func (t *tenant) write(ctx context.Context, c *client.Client, key string, size uint64) (keptObject, error) {
	ctx, cancel := context.WithTimeout(ctx, callPatience)
	defer cancel()
	if kind, _, _ := t.state(); kind == client.Managed {
		result, err := c.Put(ctx, t.name, key, bytes.NewReader(content(key, size)), client.PutOptions{})
		if errors.Is(err, client.ErrConflict) {
			t.violation("%s has other bytes under %s: %v", t.name, key, err)
		}
		return keptObject{size: size, generation: result.Generation}, err
	}
	p, err := t.upload(ctx, c, key, size)
	if err != nil {
		return keptObject{}, err
	}
	outcomes, err := c.Commit(ctx, t.name, []client.Reservation{{Key: key, Generation: p.Generation}})
	if err == nil && outcomes[0].Status != client.Committed {
		err = fmt.Errorf("the commit of %s is %s", key, outcomes[0].Status)
	}
	return keptObject{size, p.Generation, len(p.Nodes)}, err
}

// upload reserves an external object, and gives its holders the bytes.
func (t *tenant) upload(ctx context.Context, c *client.Client, key string, size uint64) (client.Placement, error) {
	placements, err := c.Reserve(ctx, t.name, []client.Object{{Key: key, Size: size}})
	if err != nil {
		return client.Placement{}, err
	}
	switch p := placements[0]; p.Status {
	case client.Exists:
		return p, nil
	case client.Reserved, client.Pending:
		for _, node := range p.Nodes {
			if !t.store.upload(copyName{key, node}, p.Generation, size) {
				return p, fmt.Errorf("%s has seen a later position of %s", node, key)
			}
		}
		return p, nil
	case client.Conflict:
		t.violation("%s has %d bytes under %s, and not %d", t.name, p.Size, key, size)
	}
	return client.Placement{}, fmt.Errorf("the reserve of %s is %s", key, placements[0].Status)
}

// doTask wants a drop to leave the real copies that every policy so far has asked for.
func (t *tenant) doTask(task client.Task) (code int) {
	_, kept, _ := t.state()
	e := t.store.do(task)
	if o := kept[task.Key]; e.removed && o.size == task.Size {
		t.counts.add("drops checked against a namespace's policies", 1)
		if want := min(o.copies, t.fewestCopies(t.name)); e.copiesLeft < want {
			t.violation("the drop of %s of %s from %s leaves %d of %d copies", task.Key, t.name, task.Node, e.copiesLeft, want)
		}
	}
	if e.refused {
		return http.StatusConflict
	}
	return http.StatusOK
}

// checkKept wants every acknowledged object to be there still, with its bytes.
func (t *tenant) checkKept(ctx context.Context, records []client.Record) error {
	kind, kept, _ := t.state()
	for key, o := range kept {
		if !slices.ContainsFunc(records, func(r client.Record) bool {
			return r.Namespace == t.name && r.Key == key && r.State == client.StateStored && r.Size == o.size && r.Generation == o.generation
		}) {
			t.violation("%s has lost its object %s, %+v", t.name, key, o)
		}
		if kind != client.Managed {
			continue
		}
		body, err := t.operator.client.Get(ctx, t.name, key, client.GetOptions{})
		if err != nil {
			return err
		}
		data, err := io.ReadAll(body)
		if err := errors.Join(err, body.Close()); err != nil {
			return err
		}
		if !bytes.Equal(data, content(key, o.size)) {
			t.violation("%s of %s was read with other bytes than were put", key, t.name)
		}
	}
	if kind == client.Managed {
		records = nil // the user's store must have nothing of it
	}
	return t.checkStore(t.name, &t.store, records)
}
