//go:build linux

package faults

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/placer/placer/client"
)

// commit is a life of a chunk that a writer has been told is stored.
type commit struct {
	generation uint64
	heard      time.Time
	// copies is how many real ones no drop may go below, or 0 if they were never counted.
	copies int
}

// commits has the latest of each chunk.
type commits struct {
	mu    sync.Mutex
	byKey map[string]commit
}

func (c *commits) note(key string, generation uint64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if generation > c.byKey[key].generation {
		c.byKey[key] = commit{generation: generation, heard: time.Now()}
	}
}

func (c *commits) of(record client.Record) (_ commit, found bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	latest := c.byKey[record.Key]
	return latest, record.State == client.StateStored && latest.generation == record.Generation
}

// before reports whether a record's life was committed before some time.
func (c *commits) before(record client.Record, then time.Time) bool {
	latest, found := c.of(record)
	return found && latest.heard.Before(then)
}

func (c *commits) setCopies(record client.Record, copies int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if latest := c.byKey[record.Key]; latest.generation == record.Generation {
		latest.copies = copies
		c.byKey[record.Key] = latest
	}
}

// checkHolders wants each holder of a stored chunk to have had its bytes at some
// moment since it was asked for, unless placer was misled about that copy. If a
// writer has been promised that the chunk is stored, one holder must have them even so.
func (r *run) checkHolders(record client.Record, asked time.Time, promised bool) {
	if record.Namespace == files {
		r.checkFileHolders(record, asked)
	}
	if record.Namespace != chunks {
		return
	}
	found := false
	for _, node := range record.Nodes {
		switch held := r.store.read(copyName{record.Key, node}); {
		case held.size == record.Size || held.replaced.After(asked):
			found = true
		case !held.misreported:
			r.violation("%s is named as a holder of the stored chunk %s, and has %d of its %d bytes (position %d); %s",
				node, record.Key, held.size, record.Size, held.position, r.history.Describe(chunks, record.Key))
		}
	}
	if promised && !found {
		r.violation("a writer was told that the chunk %s is stored, and no holder has it: %v; %s", record.Key, record.Nodes, r.history.Describe(chunks, record.Key))
	}
}

// countRealCopies notes how many holders each committed chunk really has, for
// checkCopiesLeft. It returns the chunks' records. If a record does not yet name one of
// the copies in destroyed, it counts one less: a mover has made that copy, and may still say so.
func (r *run) countRealCopies(destroyed map[copyName]bool) (records []client.Record) {
	r.await("counting real copies", func(ctx context.Context) (err error) {
		asked := time.Now()
		records, err = r.list(ctx, chunks, client.ListOptions{State: client.StateStored})
		for _, record := range records {
			copies := 0
			for _, node := range record.Nodes {
				if r.store.read(copyName{record.Key, node}).size == record.Size {
					copies++
				}
			}
			copies = min(copies, r.plan.replicas)
			for _, node := range r.nodes {
				if destroyed[copyName{record.Key, node.name}] && !slices.Contains(record.Nodes, node.name) {
					copies = max(0, copies-1)
				}
			}
			if r.commits.before(record, asked) {
				r.commits.setCopies(record, copies)
			}
		}
		return err
	})
	return records
}

// checkCopiesLeft wants a drop to leave as many real copies as were counted. The record was read after the drop.
func (r *run) checkCopiesLeft(drop client.Task, record client.Record, left int) {
	latest, found := r.commits.of(record)
	if !found || latest.copies == 0 || drop.Position < record.Generation {
		return
	}
	r.counts.add("drops checked against the real copies", 1)
	if left < latest.copies {
		r.violation("the chunk %s was dropped from %s on the word of a copy that is not there: %d of %d are left, and its holders are %v; %s",
			drop.Key, drop.Node, left, latest.copies, record.Nodes, r.history.Describe(chunks, drop.Key))
	}
}
