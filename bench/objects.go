package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/cli/loadtest"
	"github.com/placer/placer/internal/test/testproc"
)

const (
	objectBytes   = 64 << 10
	objectServers = 3
	// mostObjects is how many differ, and so how many a system can be given.
	mostObjects = 1 << 20
)

var objectShape = loadtest.Shape{Batch: 1, Callers: 16}

var noise = func() []byte {
	data := make([]byte, objectBytes+mostObjects)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data) // it cannot fail
	return data
}()

func object(i int) []byte { return noise[i:][:objectBytes] }

// objectStore is a system that takes one object a call.
type objectStore interface {
	put(ctx context.Context, caller, i int) error
	get(ctx context.Context, caller, i int, into []byte) error
}

// objectsSuite writes objects, synced, and reads them in a scattered order.
func objectsSuite(ctx context.Context, b *bench) error {
	for _, replicas := range []int{1, 2}[:b.size(2, 1)] {
		if err := within(ctx, func(s *scope) error { return b.compareObjects(ctx, s, replicas) }); err != nil {
			return err
		}
	}
	return nil
}

func (b *bench) compareObjects(ctx context.Context, s *scope, replicas int) error {
	weed, err := startSeaweed(s, objectServers, replicas, objectShape.Callers)
	if err != nil {
		return err
	}
	cluster := testproc.Start(s, objectServers, fmt.Sprint("--replicas=", replicas))
	var ours, theirs fresh
	each := placerObjects(clientEach(s, cluster, objectShape.Callers))
	systems := []struct {
		name    string
		store   objectStore
		written *fresh
	}{{"placer", placerObjects{cluster.Client()}, &ours}, {"SeaweedFS", weed, &theirs}, {"placer, a client each", each, &ours}}

	title := fmt.Sprintf(" of 64 KiB, %d callers, replicas: %d", objectShape.Callers, replicas)
	writes := comparison{title: "Synced writes" + title, unit: "objects/s", higherIsBetter: true, rounds: 11, warmUp: true}
	for _, system := range systems {
		writes.contenders = append(writes.contenders, b.rate(system.name, system.written, objectShape, putObjects(system.store)))
	}
	if err := b.compare(ctx, writes); err != nil {
		return err
	}
	reads := writes
	reads.title, reads.contenders = "Reads"+title, nil
	for _, system := range systems {
		reads.contenders = append(reads.contenders, b.rate(system.name, new(fresh), objectShape, getObjects(system.store, min(ours, theirs, 4096))))
	}
	return b.compare(ctx, reads)
}

func putObjects(store objectStore) work {
	return func(ctx context.Context, caller, i, _ int) error {
		if i >= mostObjects {
			return errors.New("the objects have run out; use a smaller -scale")
		}
		return store.put(ctx, caller, i)
	}
}

// getObjects reads among the first known objects, which are few enough to stay in the page cache.
func getObjects(store objectStore, known fresh) work {
	buffers := make([][objectBytes]byte, objectShape.Callers)
	return func(ctx context.Context, caller, n, _ int) error {
		i, buffer := int(uint64(n)*2654435761%uint64(known)), buffers[caller][:]
		err := store.get(ctx, caller, i, buffer)
		if err == nil && !bytes.Equal(buffer, object(i)) {
			err = fmt.Errorf("object %d came back with other bytes", i)
		}
		return err
	}
}

// placerObjects spreads the callers over its clients.
type placerObjects []*client.Client

func (p placerObjects) put(ctx context.Context, caller, i int) error {
	result, err := p[caller%len(p)].Put(ctx, "objects", fmt.Sprint(i), bytes.NewReader(object(i)), client.PutOptions{Size: objectBytes})
	if err == nil && result.Status != client.Committed {
		err = fmt.Errorf("a new object gave %+v", result)
	}
	return err
}

func (p placerObjects) get(ctx context.Context, caller, i int, into []byte) error {
	r, err := p[caller%len(p)].Get(ctx, "objects", fmt.Sprint(i), client.GetOptions{})
	if err != nil {
		return err
	}
	_, err = io.ReadFull(r, into)
	return errors.Join(err, r.Close())
}
