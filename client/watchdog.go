package client

import (
	"context"
	"fmt"
	"time"

	"google.golang.org/grpc/codes"
)

// watchdog ends a stream on which one step takes longer than the client's
// time-out. Time that the caller spends between steps does not count.
type watchdog struct {
	ctx     context.Context
	cancel  context.CancelCauseFunc
	what    string
	timeout time.Duration
}

func (c *Client) watch(ctx context.Context, what string) *watchdog {
	w := &watchdog{what: what, timeout: c.conn.timeout}
	w.ctx, w.cancel = context.WithCancelCause(ctx)
	return w
}

func (w *watchdog) end() { w.cancel(nil) }

func (w *watchdog) step(extra time.Duration, do func() error) error {
	timer := time.AfterFunc(w.timeout+extra, func() {
		w.cancel(&failure{code: codes.DeadlineExceeded, message: fmt.Sprintf("%v: %s made no progress for %s", ErrUnavailable, w.what, w.timeout)})
	})
	defer timer.Stop()
	err := do()
	if err != nil && w.ctx.Err() != nil {
		return context.Cause(w.ctx)
	}
	return err
}
