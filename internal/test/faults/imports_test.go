//go:build linux

package faults

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/test/faults/history"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

const (
	importsRefused      = "imports: answered stale"
	falseHoldersAdded   = "imports: holders added that have no bytes"
	falseHoldersAdopted = "imports: holders adopted that have no bytes"
	uploadedAgain       = "imports: chunks that a writer had to upload again"
)

// importStaleLists lists the stores again and again, and each time imports one of the older
// lists. It goes on until that has added a false holder, and a writer has been told to
// upload an imported chunk. Then it gives up the copies beyond replicas.
func importStaleLists(_ context.Context, r *run, b blow) string {
	c, began, did := r.operatorFor(b), time.Now(), new(counts)
	var lists []map[copyName]uint64
	r.await("importing stale lists", func(ctx context.Context) error {
		ctx, cancel := context.WithTimeout(ctx, 3*time.Second)
		defer cancel()
		lists = append(lists, r.store.held())
		list := pick(c.random, lists[:(len(lists)+1)/2])
		var err error
		for _, node := range r.nodes[:nodes-1] {
			err = errors.Join(err, c.importList(ctx, holdingsOn(node.name, list), c.random.IntN(4) == 0, did))
		}
		if did.get(falseHoldersAdded)+did.get(falseHoldersAdopted) == 0 || did.get(uploadedAgain) == 0 || time.Since(began) < b.hold {
			return errors.Join(fmt.Errorf("too little has come of them:\n%s", did), err)
		}
		return nil
	})
	r.counts.include(did)
	r.countRealCopies(nil)
	r.await("trimming", r.trim)
	return b.fault
}

func holdingsOn(node string, list map[copyName]uint64) (holdings []client.Holding) {
	sizes := map[string]uint64{}
	for name, size := range list {
		if name.node == node {
			sizes[name.key] = size
		}
	}
	for _, key := range slices.Sorted(maps.Keys(sizes)) {
		holdings = append(holdings, client.Holding{Key: key, Size: sizes[key], Nodes: []string{node}})
	}
	return holdings
}

// importList may also delete one of the list's keys, so that the list goes stale even after the
// clients have moved on. And it writes some keys that have been given a false holder.
func (c caller) importList(ctx context.Context, holdings []client.Holding, adopt bool, did *counts) error {
	if len(holdings) == 0 {
		return nil
	}
	var calls []*history.Call
	for _, h := range holdings {
		c.store.change(copyName{h.Key, h.Nodes[0]}, func(held *storedCopy) { held.misreported = true })
		calls = append(calls, c.begin(history.Request{Verb: history.Import, Namespace: chunks, Key: h.Key, Size: h.Size}))
	}
	outcomes, err := c.client.Import(ctx, chunks, holdings, client.ImportOptions{Adopt: adopt})
	var baseless []string
	for i, o := range outcomes {
		if o.Status == client.Refused {
			continue
		}
		c.history.End(calls[i], history.Answer{Status: string(o.Status)})
		did.add("imports: answered "+string(o.Status), 1)
		if o.Status == client.Imported && c.store.read(copyName{o.Key, holdings[i].Nodes[0]}).size != holdings[i].Size {
			did.add(map[bool]string{false: falseHoldersAdded, true: falseHoldersAdopted}[adopt], 1)
			baseless = append(baseless, o.Key)
		}
	}
	for _, key := range baseless {
		if c.random.IntN(2) == 0 {
			err = errors.Join(err, c.writeImported(ctx, key, did))
		}
	}
	if c.random.IntN(8) == 0 {
		err = errors.Join(err, c.delete(ctx, chunks, []string{pick(c.random, holdings).Key}, 0))
	}
	return err
}

func (c caller) writeImported(ctx context.Context, key string, did *counts) error {
	before, err := c.locate(ctx, chunks, []string{key})
	if err != nil {
		return err
	}
	placements, err := c.claim(ctx, history.Request{Verb: history.Reserve, Namespace: chunks}, c.objects(chunks, []string{key}))
	if err != nil {
		return err
	}
	if before[0].State == client.StateStored && placements[0].Status == client.Pending {
		did.add(uploadedAgain, 1)
	}
	return c.finishWrite(ctx, chunks, placements)
}

// trim is the operator's word that imported copies beyond replicas may go.
func (r *run) trim(ctx context.Context) error {
	_, err := r.placer.SetConfig(ctx, &placerv1.SetConfigRequest{Name: "replicas", Value: fmt.Sprint(r.plan.replicas), Trim: true})
	return err
}
