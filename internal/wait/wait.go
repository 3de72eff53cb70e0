// Package wait has the pauses of background work, which all end with a context.
// Retries use github.com/cenkalti/backoff instead.
package wait

import (
	"context"
	"iter"
	"time"
)

// Sleep waits for d, and reports whether ctx is still going.
func Sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}

// Every yields 0 at once, and then the next number at each interval, until ctx ends.
func Every(ctx context.Context, interval time.Duration) iter.Seq[int] {
	return func(yield func(int) bool) {
		ticker := time.NewTicker(interval)
		defer ticker.Stop()
		for n := 0; ctx.Err() == nil && yield(n); n++ {
			select {
			case <-ticker.C:
			case <-ctx.Done():
			}
		}
	}
}
