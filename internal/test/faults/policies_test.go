//go:build linux

package faults

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/placer/placer/client"
)

const (
	policyChanges = "change the copies and class of namespaces"
	// changesPerRun are spread over a blow's hold.
	changesPerRun = 3

	policiesChanged = "policies changed"
)

type policy struct {
	copies int
	class  string
}

func (p policy) settings() client.NamespaceSettings {
	return client.NamespaceSettings{Replicas: &p.copies, Class: &p.class}
}

// classOf gives each class two nodes in two zones. One of those of hdd is the node that joins.
func classOf(node int) string { return []string{"ssd", "hdd"}[node/2] }

// possiblePolicies has none with one copy if a restore could take it.
func (p plan) possiblePolicies() []policy {
	all := []policy{{2, "ssd"}, {2, "hdd"}, {2, ""}, {3, ""}}
	if !p.restores() {
		all = append(all, policy{1, "ssd"}, policy{1, "hdd"}, policy{1, ""})
	}
	return all
}

func (r *run) openTiered() {
	r.tenants[tieredChunks].open(client.External, policy{2, "ssd"}, 0)
	r.tenants[tieredObjects].open(client.Managed, policy{3, ""}, 0)
}

// changePolicies gives a namespace of each kind several policies in turn, while it is written to.
// The moves for one policy are seldom over when the next comes.
func changePolicies(ctx context.Context, r *run, b blow) (did string) {
	random, written := r.operatorFor(b).random, firstKeys
	for range changesPerRun {
		for _, t := range []*tenant{r.tenants[tieredChunks], r.tenants[tieredObjects]} {
			_, _, earlier := t.state()
			others := slices.DeleteFunc(r.plan.possiblePolicies(), func(p policy) bool { return p == earlier[len(earlier)-1] })
			if t.change(ctx, pick(random, others)) {
				did = b.fault
				r.counts.add(policiesChanged, 1)
			}
			for range 2 {
				key := fmt.Sprint("k", written)
				written++
				r.chores.Go(func() { _ = t.keep(r.ctx, r.operator.client, key, tenantSize) }) // the class may have no node to offer
			}
		}
		if pause(ctx, b.hold/changesPerRun); ctx.Err() != nil {
			break
		}
	}
	return did
}

func (t *tenant) change(ctx context.Context, next policy) bool {
	t.mu.Lock()
	t.policies = append(t.policies, next)
	t.mu.Unlock()
	return persist(ctx, func(ctx context.Context) bool {
		ctx, cancel := context.WithTimeout(ctx, callPatience)
		defer cancel()
		n, err := t.operator.client.SetNamespace(ctx, t.name, next.settings())
		if errors.Is(err, client.ErrInvalid) {
			t.violation("the policy %+v was refused: %v", next, err)
		}
		return err == nil && n.Replicas == next.copies && n.Class == next.class
	})
}

// policiesOf returns those that a namespace may have just now.
func (r *run) policiesOf(namespace string) []policy {
	if t := r.tenants[namespace]; t != nil {
		_, _, policies := t.state()
		return policies
	}
	return []policy{{copies: r.plan.replicas}}
}

func (r *run) fewestCopies(namespace string) int {
	return slices.MinFunc(r.policiesOf(namespace), func(a, b policy) int { return a.copies - b.copies }).copies
}

// lifeName names one life of a key.
type lifeName struct {
	namespace, key string
	generation     uint64
}

// watchHolders lists the cluster again and again until ctx ends. No stored object may have fewer
// holders than before, unless its policy allows that. At the end, repair would have hidden such a loss.
func (r *run) watchHolders(ctx context.Context) {
	before := map[lifeName]int{}
	for ; ctx.Err() == nil; pause(ctx, 500*time.Millisecond) {
		for _, namespace := range slices.Concat(r.plan.namespaces(), []string{tieredChunks, tieredObjects}) {
			// These faults truly destroy copies, or add some that do not exist.
			managed := namespace == objects || namespace == tieredObjects
			if r.plan.restores() && (managed || namespace == chunks) || r.plan.has(staleImports) && namespace == chunks {
				continue
			}
			listing, cancel := context.WithTimeout(ctx, callPatience)
			records, _ := r.list(listing, namespace, client.ListOptions{State: client.StateStored}) // a fault may be in the way
			cancel()
			for _, record := range records {
				life := lifeName{namespace, record.Key, record.Generation}
				if had := before[life]; len(record.Nodes) < had && len(record.Nodes) < r.fewestCopies(namespace) {
					r.violation("an object of %s has lost a copy: it had %d holders, and is now %+v", namespace, had, record)
				}
				before[life] = len(record.Nodes)
			}
			r.counts.add("records checked for a lost holder", len(records))
		}
	}
}

// checkNamespaces compares the list of namespaces with the records, and returns their policies.
func (r *run) checkNamespaces(ctx context.Context, records []client.Record) (map[string]policy, error) {
	listed, err := r.operator.client.Namespaces(ctx)
	if err != nil {
		return nil, err
	}
	policies := map[string]policy{}
	for _, n := range listed {
		policies[n.Name] = policy{n.Replicas, n.Class}
		if n.Removing || !slices.Contains(r.policiesOf(n.Name), policies[n.Name]) {
			r.violation("nobody has asked for what a namespace is: %+v", n)
		}
		var count, size uint64
		for _, record := range records {
			if record.Namespace == n.Name && (record.State == client.StateStored || record.State == client.StatePending) {
				count, size = count+1, size+record.Size
			}
		}
		if n.Objects != count || n.Bytes != size {
			err = fmt.Errorf("the records add up to %d objects of %d bytes, and their namespace is %+v", count, size, n)
		}
	}
	for _, t := range r.tenants {
		err = errors.Join(err, t.checkKept(ctx, records))
	}
	return policies, err
}
