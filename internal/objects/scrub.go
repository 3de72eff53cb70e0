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

// scrub reads all of this node's copies again and again, and repairs the bad ones.
func (s *Service) scrub(ctx context.Context) {
	interval := cmp.Or(s.ScrubInterval, defaultScrubInterval)
	if s.ScrubRate == 0 {
		return
	}
	limiter := rate.NewLimiter(rate.Limit(s.ScrubRate), streamBytes)
	for delay := interval / firstScrubAfter; wait.Sleep(ctx, delay); {
		started := time.Now()
		a := &audit{
			Service: s, repair: true,
			pace:   func(bytes int) error { return limiter.WaitN(ctx, max(bytes, seekBytes)) },
			report: func(report) error { return nil }, // examine logs what it repairs
		}
		if err := a.scrub(ctx); err == nil {
			delay = interval - time.Since(started)
			s.Log.Info("scrubbed the store", "copies", a.total, "took", time.Since(started).Round(time.Second))
		} else if ctx.Err() == nil {
			delay = interval / firstScrubAfter
			s.Log.Warn("the scrub failed, and will be tried again", "error", err)
		}
	}
}
