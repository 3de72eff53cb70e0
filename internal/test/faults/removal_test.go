//go:build linux

package faults

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"

	"github.com/placer/placer/client"
)

const (
	removal = "remove a namespace"

	reusedInFaults = "names used again before the faults were over"
)

// past is what the removed namespace had.
type past struct {
	objects map[string]keptObject
	// reserved was uploaded, and never committed. It is zero in a managed namespace.
	reserved client.Reservation
	epoch    uint64
}

// kindsOf returns the kinds of the name's two lives.
func kindsOf(b blow) (first, second client.Kind) {
	kinds := []client.Kind{client.External, client.Managed}
	return kinds[b.variant&1], kinds[b.variant>>1&1]
}

// openDoomed gives the namespace one of everything that its name might keep.
func (r *run) openDoomed(b blow) {
	t := r.tenants[doomed]
	kind, _ := kindsOf(b)
	t.open(kind, policy{2, "ssd"}, 1<<20)
	r.await("giving "+doomed+" a past", func(ctx context.Context) (err error) {
		if kind == client.External {
			p, err := t.upload(ctx, r.operator.client, fmt.Sprint("k", firstKeys), tenantSize)
			if err != nil {
				return err
			}
			r.past.reserved = client.Reservation{Key: p.Key, Generation: p.Generation}
		}
		r.past.epoch, err = r.operator.client.BeginCollection(ctx, doomed)
		return err
	})
}

// removeNamespace leaves the rest of the removal to a chore, since its drops may wait for the other faults to end.
func removeNamespace(_ context.Context, r *run, b blow) string {
	t := r.tenants[doomed]
	first, second := kindsOf(b)
	r.past.objects = t.reset(first, policy{2, "ssd"})

	racing, stop := context.WithCancel(r.ctx)
	var racer sync.WaitGroup
	racer.Go(func() {
		for n := 0; racing.Err() == nil; n++ {
			_, _ = t.write(racing, r.operator.client, fmt.Sprint("racing", n), tenantSize) // it may be refused, deleted, or the name's next use
			pause(racing, poll/10)
		}
	})
	r.await("removing "+doomed, t.remove)
	stop()
	racer.Wait()

	r.chores.Go(func() {
		if _, err := t.write(r.ctx, r.operator.client, "after", tenantSize); err == nil {
			r.await("checking a write after the removal", t.checkPastIsGone)
		}
		t.useAgain(second, b.variant&4 != 0)
	})
	return fmt.Sprintf("%s: %s, and then %s", b.fault, first, second)
}

func (t *tenant) remove(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, callPatience)
	defer cancel()
	err := t.operator.client.RemoveNamespace(ctx, t.name)
	if errors.Is(err, client.ErrInvalid) { // an earlier attempt has freed the name already
		return nil
	}
	return err
}

// useAgain waits for the name to be free, and takes it with a call that creates it, or with a first write.
func (t *tenant) useAgain(kind client.Kind, create bool) {
	const size = 2 * tenantSize // the past's objects have the same keys, and another size
	t.await("the wait for the name", func(ctx context.Context) error {
		if err := t.checkFree(ctx); err != nil {
			return err
		}
		t.reset(kind, policy{copies: t.plan.replicas})
		return t.take(ctx, kind, create, size)
	})
	if t.striking.Load() {
		t.counts.add(reusedInFaults, 1)
	}
	// Each node has its own memory of the name.
	for i, addr := range t.addrs[:nodes-1] {
		own := t.dial(addr)
		t.await("writing to the name through "+t.nodes[i].name, func(ctx context.Context) error {
			err := t.writeAll(ctx, own, 2+i, size)
			if errors.Is(err, client.ErrInvalid) {
				t.violation("%s still knows the past of %s: %v", t.nodes[i].name, t.name, err)
			}
			return err
		})
	}
	t.await("looking for the name's past", func(ctx context.Context) error {
		ctx, cancel := context.WithTimeout(ctx, callPatience)
		defer cancel()
		return errors.Join(t.checkPastIsGone(ctx), t.checkSettings(ctx, kind), t.actForThePast(ctx, kind))
	})
}

// checkFree also removes a namespace that a late write has made under the name.
func (t *tenant) checkFree(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, callPatience)
	defer cancel()
	listed, err := t.operator.client.Namespaces(ctx, t.name)
	if err != nil || len(listed) > 0 && listed[0].Removing {
		return errors.Join(fmt.Errorf("it is being removed: %+v", listed), err, t.releaseAtRest(ctx))
	}
	if err := t.checkPastIsGone(ctx); err != nil || len(listed) == 0 {
		return err
	}
	if n := listed[0]; n.OwnReplicas || n.Class != "" || n.Quota != 0 {
		t.violation("the name %s has been freed, and still shows its past: %+v", t.name, n)
	}
	t.counts.add("names that a racing write used again", 1)
	return errors.Join(errors.New("a write has taken it"), t.remove(ctx))
}

// take tries until the name is taken, or a late write turns out to have taken it.
func (t *tenant) take(ctx context.Context, kind client.Kind, create bool, size uint64) (err error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	persist(ctx, func(ctx context.Context) bool {
		ctx, cancel := context.WithTimeout(ctx, callPatience)
		defer cancel()
		if create {
			_, err = t.operator.client.CreateNamespace(ctx, t.name, kind, client.NamespaceSettings{})
		} else {
			err = t.keep(ctx, t.operator.client, "k0", size)
		}
		return err == nil || errors.Is(err, client.ErrBlocked) || errors.Is(err, client.ErrInvalid)
	})
	return err
}

// checkPastIsGone is for a name that has been freed. Neither the directory nor the store may have an object of its past.
func (t *tenant) checkPastIsGone(ctx context.Context) error {
	wasOld := func(key string, size uint64) bool {
		return size == tenantSize && (t.past.objects[key].size != 0 || key == t.past.reserved.Key)
	}
	for name, size := range t.store.held() {
		if wasOld(name.key, size) && !t.store.read(name).stray {
			t.violation("the name %s is free, and %s still has its %s", t.name, name.node, name.key)
		}
	}
	listed, err := t.list(ctx, t.name, client.ListOptions{})
	located, failure := t.operator.client.Locate(ctx, t.name, slices.Collect(maps.Keys(t.past.objects)))
	for _, record := range slices.Concat(listed, located) {
		if record.Unconfirmed {
			return errUnconfirmed
		}
		if wasOld(record.Key, record.Size) {
			t.violation("the name %s is free, and still shows its past: %+v", t.name, record)
		}
	}
	return errors.Join(err, failure)
}

func (t *tenant) checkSettings(ctx context.Context, kind client.Kind) error {
	listed, err := t.operator.client.Namespaces(ctx, t.name)
	if err != nil {
		return err
	}
	if len(listed) == 0 || listed[0].Kind != kind || listed[0].OwnReplicas || listed[0].Class != "" || listed[0].Quota != 0 || listed[0].Removing {
		t.violation("the name %s is used again as %s, and still shows its past: %+v", t.name, kind, listed)
	}
	return nil
}

// actForThePast is a writer and a collector that have slept through the removal. They must change nothing.
func (t *tenant) actForThePast(ctx context.Context, kind client.Kind) error {
	c := t.operator.client
	// Until the name has had a collection again, the old collector is simply refused.
	if _, err := c.BeginCollection(ctx, t.name); err != nil {
		return err
	}
	var lives []client.Reservation
	for key, o := range t.past.objects {
		lives = append(lives, client.Reservation{Key: key, Generation: o.generation})
	}
	outcomes, err := c.DeleteGenerations(ctx, t.name, lives, client.DeleteOptions{})
	if err == nil {
		var collected []client.Outcome
		collected, err = c.Delete(ctx, t.name, slices.Collect(maps.Keys(t.past.objects)), client.DeleteOptions{UnusedSince: t.past.epoch})
		outcomes = append(outcomes, collected...)
	}
	if err == nil && kind == client.External && t.past.reserved.Key != "" {
		var committed []client.Outcome
		committed, err = c.Commit(ctx, t.name, []client.Reservation{t.past.reserved})
		outcomes = append(outcomes, committed...)
	}
	for _, o := range outcomes {
		if o.Status == client.Deleted || o.Status == client.Committed {
			t.violation("a call from the past of %s has %s its %s", t.name, o.Status, o.Key)
		}
	}
	return err
}
