package stream

import (
	"context"
	"errors"
	"io"
	"time"
)

const patience = 2 * time.Minute

// ErrStalled is the cause with which a [Watchdog] ends its context.
var ErrStalled = errors.New("no progress for two minutes")

// Watchdog times how long the store keeps an operation waiting.
// The time that the operation waits for its caller does not count.
type Watchdog struct {
	timer  *time.Timer
	cancel context.CancelCauseFunc
}

// Watch returns a running watchdog, and the context that it ends.
func Watch(ctx context.Context) (context.Context, *Watchdog) {
	ctx, cancel := context.WithCancelCause(ctx)
	return ctx, &Watchdog{time.AfterFunc(patience, func() { cancel(ErrStalled) }), cancel}
}

// Restart gives the store two minutes from now.
func (w *Watchdog) Restart() { w.timer.Reset(patience) }

// Pause stops the clock until Restart.
func (w *Watchdog) Pause() { w.timer.Stop() }

// Stop ends the context. Call it when the operation is over.
func (w *Watchdog) Stop() {
	w.Pause()
	w.cancel(nil)
}

// FromCaller wraps the bytes that go to the store. Each Read shows that the store has taken the previous ones.
func (w *Watchdog) FromCaller(r io.Reader) io.Reader { return fromCaller{r, w} }

type fromCaller struct {
	r   io.Reader
	dog *Watchdog
}

func (f fromCaller) Read(p []byte) (int, error) {
	f.dog.Pause()
	defer f.dog.Restart()
	return f.r.Read(p)
}

// FromStore wraps the bytes that come from the store. The clock runs only during a Read.
func (w *Watchdog) FromStore(r io.Reader) io.Reader { return fromStore{r, w} }

type fromStore struct {
	r   io.Reader
	dog *Watchdog
}

func (f fromStore) Read(p []byte) (int, error) {
	f.dog.Restart()
	defer f.dog.Pause()
	return f.r.Read(p)
}
