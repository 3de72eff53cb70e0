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

// scrubPass checks all of a store's copies, and returns their number. It calls pace with the bytes of each read.
type scrubPass func(ctx context.Context, pace func(bytes int) error) (copies uint64, err error)

// scrub runs a pass again and again.
func (s *Service) scrub(ctx context.Context, what string, pass scrubPass) {
	interval := cmp.Or(s.ScrubInterval, defaultScrubInterval)
	if s.ScrubRate == 0 {
		return
	}
	limiter := rate.NewLimiter(rate.Limit(s.ScrubRate), streamBytes)
	for delay := interval / firstScrubAfter; wait.Sleep(ctx, delay); {
		started := time.Now()
		copies, err := pass(ctx, func(bytes int) error { return limiter.WaitN(ctx, max(bytes, seekBytes)) })
		if err == nil {
			delay = interval - time.Since(started)
			s.Log.Info("scrubbed "+what, "copies", copies, "took", time.Since(started).Round(time.Second))
		} else if ctx.Err() == nil {
			delay = interval / firstScrubAfter
			s.Log.Warn("the scrub of "+what+" failed, and will be tried again", "error", err)
		}
	}
}

// scrubOwn reads all of this node's managed copies, and repairs the bad ones.
func (s *Service) scrubOwn(ctx context.Context, pace func(bytes int) error) (uint64, error) {
	a := &audit{Service: s, repair: true, pace: pace, report: func(report) error { return nil }} // examine logs what it repairs
	err := a.scrub(ctx)
	return a.total, err
}
