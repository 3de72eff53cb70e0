package web

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptrace"
	"sync/atomic"
	"time"

	"github.com/cenkalti/backoff/v5"

	"github.com/placer/placer/internal/objects/store"
	"github.com/placer/placer/internal/objects/store/stream"
)

const (
	firstPause   = 50 * time.Millisecond
	longestPause = 2 * time.Second
	retryFor     = 10 * time.Second
)

// Retry calls try again for as long as it returns a busy [Status], up to about ten seconds.
func Retry[T any](ctx context.Context, try func() (T, error)) (T, error) {
	pauses := &pauses{growing: backoff.NewExponentialBackOff()}
	pauses.growing.InitialInterval, pauses.growing.MaxInterval = firstPause, longestPause
	return backoff.Retry(ctx, func() (T, error) {
		value, err := try()
		if status, ok := errors.AsType[*Status](err); ok && status.Busy {
			pauses.asked = status.retryAfter()
			return value, err
		}
		return value, backoff.Permanent(err)
	}, backoff.WithBackOff(pauses), backoff.WithMaxElapsedTime(retryFor))
}

// pauses grow, and are never shorter than the server has asked for.
type pauses struct {
	growing *backoff.ExponentialBackOff
	asked   time.Duration
}

func (p *pauses) NextBackOff() time.Duration { return max(p.growing.NextBackOff(), p.asked) }
func (p *pauses) Reset()                     { p.growing.Reset() }

// Upload is [Retry] for a request that carries the next size bytes of body. It tries
// again only if it can seek back. Once it has returned, body is not read any more.
func Upload(ctx context.Context, size uint64, body io.Reader, send func(body io.Reader) error) error {
	once := func() error {
		loan := stream.Lend(body, size)
		err := send(loan)
		whole, bodyErr := loan.End()
		switch {
		case bodyErr != nil && errors.Is(err, store.ErrUnanswered):
			return fmt.Errorf("%w: %w", store.ErrUnanswered, bodyErr)
		case bodyErr != nil:
			return bodyErr
		case err == nil && !whole:
			return errors.New("the server reports success, but has not read all of the file")
		}
		return err
	}
	seeker, ok := body.(io.Seeker)
	if !ok {
		return once()
	}
	start, err := seeker.Seek(0, io.SeekCurrent)
	if err != nil { // an os.File may be a pipe
		return once()
	}
	_, err = Retry(ctx, func() (none struct{}, err error) {
		if _, err := seeker.Seek(start, io.SeekStart); err != nil {
			return none, err
		}
		return none, once()
	})
	return err
}

// Change runs one request that changes a file, and adds [store.ErrUnanswered] to its
// error if the server may still carry it out. send must use the context that it is given.
func Change(ctx context.Context, send func(context.Context) error) error {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	var connected atomic.Bool
	err := send(httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{
		// net/http asks for a second connection only if it wrote nothing to the first.
		GetConn: func(string) { connected.Store(false) },
		GotConn: func(httptrace.GotConnInfo) { connected.Store(true) },
	}))
	if err == nil || !connected.Load() {
		return err
	}
	switch Code(err) {
	case 0, http.StatusBadGateway, http.StatusGatewayTimeout: // with these a proxy says that it got no answer itself
		return fmt.Errorf("%w: %w", store.ErrUnanswered, err)
	}
	return err
}
