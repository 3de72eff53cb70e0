// Package exit maps errors to exit codes.
package exit

import (
	"context"
	"errors"
	"fmt"
	"io"
	"syscall"

	"github.com/placer/placer/client"
)

// The exit codes. Scripts depend on them.
const (
	// Done means that the command did all that was asked.
	Done = 0
	// Failed means that a key is missing, stale or in conflict, a check failed,
	// a change or a wait is blocked, or the results could not be written.
	Failed = 1
	// Usage means bad usage or input.
	Usage = 2
	// Unavailable means that the cluster is unavailable or full.
	Unavailable = 3
	// Denied means that the caller's credentials were refused.
	Denied = 4
	// Interrupted is what a shell reports after SIGINT.
	Interrupted = 130
	// ClosedPipe is what a shell reports after SIGPIPE. It needs no message.
	ClosedPipe = 141
)

type usageError struct{ error }

func (e usageError) Unwrap() error { return e.error }

// Usagef is fmt.Errorf for bad usage or input.
func Usagef(format string, args ...any) error {
	return usageError{fmt.Errorf(format, args...)}
}

// Code returns the exit code for err, which may be nil.
func Code(err error) int {
	switch {
	case err == nil:
		return Done
	case errors.As(err, &usageError{}), errors.Is(err, client.ErrInvalid):
		return Usage
	case errors.Is(err, client.ErrDenied):
		return Denied
	case errors.Is(err, client.ErrUnavailable), errors.Is(err, client.ErrFull):
		return Unavailable
	case errors.Is(err, context.Canceled):
		return Interrupted
	case errors.Is(err, syscall.EPIPE), errors.Is(err, io.ErrClosedPipe):
		return ClosedPipe
	default:
		return Failed
	}
}
