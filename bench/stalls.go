package main

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"go.etcd.io/etcd/api/v3/mvccpb"
	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/placer/placer/internal/node/settings"
)

// rewrites follows the key that each log has for as long as it is being rewritten.
type rewrites struct{ begun, ended atomic.Int64 }

func watchRewrites(ctx context.Context, etcd *clientv3.Client, partitions int) *rewrites {
	r := new(rewrites)
	for p := range partitions {
		changes := etcd.Watch(ctx, fmt.Sprintf("/placer/default/log/%04d/attempt", p))
		go func() {
			var underWay bool // one that began before the watch does not count
			for change := range changes {
				for _, event := range change.Events {
					present := event.Type == mvccpb.Event_PUT
					if present && !underWay {
						r.begun.Add(1)
					} else if !present && underWay {
						r.ended.Add(1)
					}
					underWay = present
				}
			}
		}()
	}
	return r
}

// stalls deletes in steps, until as many rewrites have been seen as there are logs.
// After each step one caller writes alone, to 256 keys a call, and so to every partition.
func (f *directory) stalls(ctx context.Context) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	partitions := settings.Defaults().Partitions
	seen := watchRewrites(ctx, f.cluster.Etcd.Client, partitions)
	records, quiet := int(f.placed-f.deleted), time.Duration(f.size(2500, 1200))*time.Millisecond
	var during, between []float64
	for seen.ended.Load() < int64(partitions) || len(between) == 0 {
		if int(f.placed-f.deleted) < records/4 {
			return errors.New("three quarters of the records are deleted, and the logs have not been rewritten")
		}
		for last := time.Now(); time.Since(last) < quiet; time.Sleep(10 * time.Millisecond) {
			ended := seen.ended.Load()
			timing, err := f.deleted.drive(ctx, oneCaller(256), 256, time.Hour, f.remove)
			if err != nil {
				return err
			}
			if ms := timing.Elapsed.Seconds() * 1000; seen.begun.Load() > ended {
				during, last = append(during, ms), time.Now()
			} else {
				between = append(between, ms)
			}
		}
		if seen.ended.Load() < int64(partitions) {
			if _, err := f.deleted.drive(ctx, f.deleting(), records/20, time.Hour, f.remove); err != nil {
				return err
			}
		}
	}
	if len(during) == 0 {
		return errors.New("no write met a rewrite")
	}
	f.printf("\nA write to every partition, in ms, while %d logs of up to %d records are rewritten", seen.ended.Load(), records/partitions)
	f.printf("%-24s %8s %8s %8s", "", "calls", "median", "longest")
	for i, calls := range [][]float64{during, between} {
		_, median, longest := spread(calls)
		f.printf("%-24s %8d %8s %8s", []string{"placer, during a rewrite", "placer, between them"}[i], len(calls), rounded(median), rounded(longest))
	}
	f.printf("")
	return nil
}
