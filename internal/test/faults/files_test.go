//go:build linux

package faults

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/format/storepath"
	"github.com/placer/placer/internal/test/faults/history"
	"github.com/placer/placer/internal/test/storeservers"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

// This file has the clients and the checks of a run with attached stores. A key of namespace
// files has one size in all its lives, so only its bytes tell one life's file from another's.

const (
	// firstFiles are there before the clients start. Every other one is adopted.
	firstFiles = 48
	// Clients put the versions from 1 to clientVersions, and so race with equal bytes and with others.
	// Faults put higher ones.
	clientVersions = 3
	adoptedVersion = 1
)

const (
	dropsChecked  = "deletes at a server that were checked against the record"
	adoptedCopied = "adopted files that had a copy on the new node at the end"
	largeCopied   = "first files over 1 MiB that had a copy on the new node at the end"
)

// fileTraffic is traffic for attached stores.
var fileTraffic = []answers{
	{history.Put, "committed", 10},
	{history.Put, "exists", 2},
	{history.Put, "conflict", 2},
	{history.Delete, "deleted", 5},
	{history.Locate, "stored", 3},
	{history.Get, "stored", 5},
}

// fileSize makes one key in twelve large enough to be streamed.
func fileSize(key string) uint64 {
	digest := sha256.Sum256([]byte(key))
	size := 1000 + 40*uint64(digest[0])
	if digest[1]%12 == 0 {
		size += 1 << 20
	}
	return size
}

func filePut(key string, version uint8) history.Request {
	return history.Request{Verb: history.Put, Namespace: files, Key: key, Size: fileSize(key), Version: version}
}

func fileContent(key string, version uint8) []byte {
	return versionedContent(key, fileSize(key), version)
}

func firstFile(n int) (key string, adopted bool) { return fmt.Sprint("k", n), n%2 == 0 }

func (c caller) actOnFile(ctx context.Context, key string) (err error) {
	if c.random.IntN(5) == 0 { // the older keys are the ones that move
		key = pick(c.random, c.keyspaces[files].keys())
	}
	switch dice := c.random.IntN(100); {
	case dice < 17:
		err = c.delete(ctx, files, []string{key}, 0)
	case dice < 20:
		err = c.deleteLife(ctx, files, key)
	case dice < 42:
		err = c.get(ctx, files, key)
	case dice < 52:
		_, err = c.locate(ctx, files, []string{key})
	default:
		_, err = c.put(ctx, filePut(key, uint8(1+c.random.IntN(clientVersions))))
	}
	return err
}

// fillStores writes the files that are there before any node has started.
func (r *run) fillStores() {
	r.await("filling the stores", func(ctx context.Context) (err error) {
		for n := range firstFiles {
			key, adopted := firstFile(n)
			for i := 0; adopted && i < r.plan.replicas; i++ {
				g, data := r.gates[(n+i)%(nodes-1)], fileContent(key, adoptedVersion)
				err = errors.Join(err, g.direct.Put(ctx, files+"/"+key, fileSize(key), bytes.NewReader(data)))
				g.log.begin(key, data)(true)
			}
		}
		return err
	})
}

// adoptAndPut is "fsck --adopt" and "rebalance resume". It then puts the other first files.
func (r *run) adoptAndPut() {
	r.keyspaces[files].picks.Store(firstFiles * picksPerKey)
	// The history has each adoption as a put, since the model lets an imported object be lost.
	calls := map[string]*history.Call{}
	for n := range firstFiles {
		if key, adopted := firstFile(n); adopted {
			calls[key] = r.history.Begin(filePut(key, adoptedVersion))
		}
	}
	var records []client.Record
	r.await("adopting", func(ctx context.Context) (err error) {
		service := placerv1.NewObjectServiceClient(r.operator.client.Conn())
		if _, err := collect(service.CheckObjects(ctx, &placerv1.CheckObjectsRequest{Adopt: true})); err != nil {
			return err
		}
		records, err = r.list(ctx, files, client.ListOptions{State: client.StateStored})
		if len(records) != len(calls) || slices.ContainsFunc(records, func(record client.Record) bool { return len(record.Nodes) != r.plan.replicas }) {
			return errors.Join(err, fmt.Errorf("not all copies of %d files are adopted: %+v", len(calls), records))
		}
		return r.checkDisks(ctx)
	})
	for _, record := range records {
		if call := calls[record.Key]; call != nil {
			r.history.End(call, history.Answer{Status: string(client.Committed), Size: record.Size, Generation: record.Generation})
			r.versions.Store(lifeName{files, record.Key, record.Generation}, uint8(adoptedVersion))
		}
	}
	r.await("resuming", func(ctx context.Context) error {
		_, err := r.placer.SetConfig(ctx, &placerv1.SetConfigRequest{Name: "paused", Value: "false"})
		return err
	})
	r.await("putting the first files", func(ctx context.Context) error {
		var puts errgroup.Group
		for n := range firstFiles {
			if key, adopted := firstFile(n); !adopted {
				puts.Go(func() error {
					_, err := r.operator.put(ctx, filePut(key, clientVersions))
					return err
				})
			}
		}
		return puts.Wait()
	})
	r.firstLives = map[lifeName]bool{}
	for life := range r.versions.Range {
		r.firstLives[life.(lifeName)] = calls[life.(lifeName).key] != nil
	}
}

// versionOf returns the version of a stored file, or 0 if no client has heard it.
func (r *run) versionOf(record client.Record) uint8 {
	heard, _ := r.versions.Load(lifeName{files, record.Key, record.Generation})
	version, _ := heard.(uint8)
	return version
}

// checkFileHolders wants each holder of a stored file to have had its bytes at some moment since it was asked for.
func (r *run) checkFileHolders(record client.Record, asked time.Time) {
	want := r.versionOf(record)
	for _, g := range r.gates {
		if g.server.Kind == storeservers.Dir || !slices.Contains(record.Nodes, g.node().name) {
			continue
		}
		if had := g.log.since(record.Key, asked); len(had) == 0 || want != 0 && !slices.Contains(had, want) {
			r.violation("%s is named as a holder of version %d of the stored file %s, generation %d, and has had the versions %v; %s",
				g.node().name, want, record.Key, record.Generation, had, r.history.Describe(files, record.Key))
		}
	}
}

// checkDropped comes right after a delete has reached a node's server. The node has not
// heard the answer, and if it never does, the key must stay away from it. So it can be no holder.
func (r *run) checkDropped(key, node string) {
	ctx, cancel := context.WithTimeout(r.ctx, time.Second)
	defer cancel()
	records, err := r.operator.locate(ctx, files, []string{key})
	if err != nil { // a fault is in the way
		return
	}
	r.counts.add(dropsChecked, 1)
	if slices.Contains(records[0].Nodes, node) {
		r.violation("the file %s was deleted from the store of %s, and its record counts on that copy: %+v; %s", key, node, records[0], r.history.Describe(files, key))
	}
}

// checkAttachedStores reads every file from the servers themselves. Each holder must have
// exactly the bytes that were put, and a store may have no other file but those of pending records.
func (r *run) checkAttachedStores(ctx context.Context, records []client.Record) error {
	found := new(counts)
	for _, g := range r.gates {
		node, left := g.node().name, map[string]bool{}
		for file, err := range g.direct.List(ctx, "") {
			if err != nil {
				return err
			}
			if !strings.HasPrefix(file.Name, storepath.Reserved) {
				left[file.Name] = true
			}
		}
		for _, record := range records {
			if !slices.Contains(record.Nodes, node) {
				continue
			}
			delete(left, files+"/"+record.Key)
			if record.State != client.StateStored {
				continue
			}
			if err := r.checkFile(ctx, g, record); err != nil {
				return fmt.Errorf("the copy on %s of %+v: %w; %s", node, record, err, r.history.Describe(files, record.Key))
			}
			found.add("files compared with what was put", 1)
			if g.index == nodes-1 {
				r.countMoved(found, record)
			}
		}
		for name := range left {
			return fmt.Errorf("%s has a file %s that nobody remembers; %s", node, name, r.history.Describe(files, strings.TrimPrefix(name, files+"/")))
		}
	}
	r.counts.include(found)
	return nil
}

func (r *run) checkFile(ctx context.Context, g *gate, record client.Record) error {
	if r.versionOf(record) == 0 { // its put had no answer, so a get must tell, which the model then judges
		if err := r.operator.get(ctx, files, record.Key); err != nil {
			return err
		}
	}
	body, _, err := g.direct.Get(ctx, files+"/"+record.Key, 0, 0)
	if err != nil {
		return err
	}
	data, err := io.ReadAll(body)
	if err := errors.Join(err, body.Close()); err != nil {
		return err
	}
	if version := r.versionOf(record); !bytes.Equal(data, fileContent(record.Key, version)) {
		return fmt.Errorf("its %d bytes, which begin with %v, are not version %d", len(data), data[:min(len(data), 1)], version)
	}
	return nil
}

// countMoved takes a record that the new node holds. If its life began before the clients did, only a copy can have brought it there.
func (r *run) countMoved(found *counts, record client.Record) {
	if adopted, first := r.firstLives[lifeName{files, record.Key, record.Generation}]; first {
		if adopted {
			found.add(adoptedCopied, 1)
		}
		if record.Size > 1<<20 {
			found.add(largeCopied, 1)
		}
	}
}
