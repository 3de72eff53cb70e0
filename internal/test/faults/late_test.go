//go:build linux

package faults

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/placer/placer/client"
)

const (
	lateCopiesLeft  = "late copies that left bytes behind"
	keyWrittenAgain = "after its key was written again"
	keyRefused      = "while its key was refused for that reason"
)

// dropLate goes on until a drop has landed late. Clients delete all the time, so there are drops to catch.
func dropLate(_ context.Context, r *run, b blow) string {
	c, began, landed := r.operatorFor(b), time.Now(), 0
	r.await("landing a drop late", func(ctx context.Context) error {
		ctx, cancel := context.WithTimeout(ctx, chance)
		defer cancel()
		if c.landLate(ctx, client.Drop, b) {
			landed++
		}
		if landed == 0 || time.Since(began) < b.hold {
			return errors.New("no key was written again while its drop was held")
		}
		return nil
	})
	return b.fault
}

func copyLate(ctx context.Context, r *run, b blow) string {
	if !r.operatorFor(b).landLate(ctx, client.Copy, b) {
		return ""
	}
	return b.fault
}

// landLate keeps a task in the store while its mover dies or gives up, the key is dropped
// from that node, and a writer brings it back. It reports whether all that came about. ctx bounds only the wait for the task.
func (c caller) landLate(ctx context.Context, op client.Op, b blow) bool {
	var task heldTask
	select {
	case task = <-c.tasksByOp[op]:
	case <-ctx.Done():
		return false
	}
	ctx, cancel := context.WithTimeout(c.ctx, chance)
	defer cancel()
	// A failed task keeps its key away only for pending-ttl, which a stepped clock cuts short.
	if b.variant&1 != 0 && !c.plan.has(clockStep) {
		task.timeOut()
	} else {
		task.mover.whileDown(func() {})
	}
	keys, outcome := []string{task.Key}, ""
	over := persist(ctx, func(ctx context.Context) bool { return c.delete(ctx, chunks, keys, 0) == nil }) &&
		persist(ctx, func(ctx context.Context) bool {
			busy, err := c.nodesWithTasks(ctx, task.Key)
			if err != nil || slices.Contains(busy, task.Node) {
				return false
			}
			switch err := c.write(ctx, chunks, keys); {
			case err == nil && c.storedSince(ctx, task.Task):
				outcome = keyWrittenAgain
			case err != nil && len(busy) == 0 && c.plan.unordered && strings.Contains(err.Error(), "a mover may still drop"):
				outcome = keyRefused // the dead mover had tasks on too many of the nodes
			}
			return outcome != ""
		})
	close(task.proceed)
	if <-task.done; over {
		c.counts.add(lateCount(op, c.plan, outcome), 1)
		c.storedSince(ctx, task.Task) // for its check of the holders
	}
	return over
}

func lateCount(op client.Op, p plan, outcome string) string {
	return fmt.Sprintf("late tasks on %s: a %s, %s", p.storeKind(), op, outcome)
}

func (c caller) nodesWithTasks(ctx context.Context, key string) (nodes []string, _ error) {
	record, err := c.recordWithTasks(ctx, chunks, key)
	return slices.Concat(record.CopyingTo, record.DroppingFrom), err
}

// recordWithTasks returns the zero record for a key that has none.
func (r *run) recordWithTasks(ctx context.Context, namespace, key string) (client.Record, error) {
	records, err := r.list(ctx, namespace, client.ListOptions{Prefix: key, WithTasks: true})
	if i := slices.IndexFunc(records, func(record client.Record) bool { return record.Key == key }); i >= 0 {
		return records[i], nil
	}
	return client.Record{}, err
}

// storedSince reports whether a task's key is stored, in a life that began after the task.
func (c caller) storedSince(ctx context.Context, task client.Task) bool {
	records, err := c.locate(ctx, chunks, []string{task.Key})
	return err == nil && records[0].State == client.StateStored && records[0].Generation > task.Position
}
