package loadtest

import (
	"context"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"
)

// Shape is how callers share out keys.
type Shape struct {
	// Batch is the keys in a call, and Callers the calls under way at once.
	Batch, Callers int
}

// Timing is what some callers got done.
type Timing struct {
	// Keys counts those that were handed out: the first so many.
	Keys    int
	Elapsed time.Duration
	// latencies is in ascending order.
	latencies []time.Duration
}

// Rate is keys a second.
func (t Timing) Rate() float64 { return float64(t.Keys) / t.Elapsed.Seconds() }

// Latency returns the time within which some thousandths of the calls ended.
func (t Timing) Latency(perMille int) time.Duration {
	if len(t.latencies) == 0 {
		return 0
	}
	return t.latencies[max(1, (len(t.latencies)*perMille+999)/1000)-1]
}

// Drive has callers work through the numbers below keys, each making its next
// call when the last has returned. It starts no more calls once one has failed or
// stop has ended, which is no error, and waits for those under way.
func (s Shape) Drive(stop context.Context, keys int, call func(caller, from, to int) error) (Timing, error) {
	var next atomic.Int64
	latencies := make([][]time.Duration, s.Callers)
	group, stop := errgroup.WithContext(stop)
	start := time.Now()
	for caller := range s.Callers {
		group.Go(func() error {
			for stop.Err() == nil {
				from := int(next.Add(int64(s.Batch))) - s.Batch
				if from >= keys {
					break
				}
				began := time.Now()
				if err := call(caller, from, min(from+s.Batch, keys)); err != nil {
					return err
				}
				latencies[caller] = append(latencies[caller], time.Since(began))
			}
			return nil
		})
	}
	err := group.Wait()
	t := Timing{Keys: int(min(next.Load(), int64(keys))), Elapsed: time.Since(start), latencies: slices.Concat(latencies...)}
	slices.Sort(t.latencies)
	return t, err
}
