package objects

import (
	"cmp"
	"context"
	"time"

	"golang.org/x/time/rate"

	"github.com/placer/placer/internal/wait"
)

const (
	defaultScrubInterval = 24 * time.Hour
	// The first pass comes after this fraction of the interval: ten minutes of a day.
	firstScrubAfter = 144
	// seekBytes is charged for each object, so that tiny ones do not keep a disk seeking.
	seekBytes = 16 << 10
)

// scrub reads all of this node's copies again and again, and mends the bad ones.
func (k *Keeper) scrub(ctx context.Context) {
	interval := cmp.Or(k.ScrubInterval, defaultScrubInterval)
	if k.ScrubRate == 0 {
		return
	}
	limiter := rate.NewLimiter(rate.Limit(k.ScrubRate), streamBytes)
	for delay := interval / firstScrubAfter; wait.Sleep(ctx, delay); {
		started := time.Now()
		a := &audit{
			Keeper: k, repair: true,
			pace:   func(bytes int) error { return limiter.WaitN(ctx, max(bytes, seekBytes)) },
			report: func(report) error { return nil }, // examine logs what it mends
		}
		if err := a.scrub(ctx); err == nil {
			delay = interval - time.Since(started)
			k.Log.Info("scrubbed the store", "copies", a.total, "took", time.Since(started).Round(time.Second))
		} else if delay = interval / firstScrubAfter; ctx.Err() == nil {
			k.Log.Warn("the scrub failed, and will be tried again", "error", err)
		}
	}
}
