package ctl

import (
	"time"

	"github.com/schollz/progressbar/v3"
)

// shortJob is how long a list may take without showing progress.
const shortJob = 500 * time.Millisecond

// listProgress shows how far a long list has come. A nil one shows nothing.
type listProgress struct {
	stderr *stream
	// size is the list's length in bytes, or 0 if that is unknown.
	size    int64
	started time.Time
	bar     *progressbar.ProgressBar
}

// newListProgress returns nil unless the bar has the terminal to itself.
func (s *session) newListProgress(size int64) *listProgress {
	if !s.stderr.terminal || s.stdout.terminal {
		return nil
	}
	return &listProgress{stderr: s.stderr, size: size, started: time.Now()}
}

func (p *listProgress) show(keys int, offset int64) { p.draw(count(keys, "key"), offset) }

func (p *listProgress) draw(description string, offset int64) {
	if p == nil || time.Since(p.started) < shortJob {
		return
	}
	if p.bar == nil {
		p.bar = newBar(p.stderr, p.size)
	}
	// A bar that cannot be drawn is no reason to stop.
	p.bar.Describe(description)
	_ = p.bar.Set64(min(offset, max(p.size-1, 0))) // a full bar would stop redrawing
}

func (p *listProgress) clear() {
	if p != nil && p.bar != nil {
		_ = p.bar.Clear()
	}
}

// newBar returns a bar up to total, or a spinner if that is 0.
func newBar(stderr *stream, total int64) *progressbar.ProgressBar {
	if total == 0 {
		total = -1
	}
	return progressbar.NewOptions64(total,
		progressbar.OptionSetWriter(stderr),
		progressbar.OptionSetWidth(20),
		progressbar.OptionThrottle(100*time.Millisecond),
		progressbar.OptionSetPredictTime(false),
		progressbar.OptionSetElapsedTime(false),
		progressbar.OptionSetSpinnerChangeInterval(0)) // or else a goroutine redraws it for ever
}
