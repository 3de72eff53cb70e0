package client

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/placer/placer/internal/rpc"
)

// The kinds of error. Test for them with [errors.Is].
var (
	// ErrInvalid means that the input was refused.
	ErrInvalid = errors.New("invalid input")
	// ErrUnavailable means that the cluster gave no answer. A write may still
	// have been applied.
	ErrUnavailable = errors.New("the cluster is unavailable")
	// ErrIncomplete is an [ErrUnavailable] that lasts until an operator acts: since
	// a recovery, some nodes may hold managed objects that the directory lacks.
	ErrIncomplete = fmt.Errorf("%w: the directory is incomplete", ErrUnavailable)
	// ErrFull means that the nodes or etcd have no room.
	ErrFull = errors.New("the cluster is full")
	// ErrBlocked means that the cluster's state forbids an operator's change just now.
	ErrBlocked = errors.New("blocked")
	// ErrDenied means that the caller's credentials were refused, or do not reach this far.
	ErrDenied = errors.New("the credentials were refused")
	// ErrNotFound means that there certainly is no such object.
	ErrNotFound = errors.New("no such object")
	// ErrConflict means that the key holds other bytes.
	ErrConflict = errors.New("the key holds other bytes")
	// ErrRange means that a read starts past the object's end.
	ErrRange = errors.New("the offset is past the end")
)

// failure is an error of one kind, which status.Code understands as well.
type failure struct {
	code    codes.Code
	message string
	// incomplete makes it an [ErrIncomplete].
	incomplete bool
}

func (f *failure) Error() string { return f.message }

func (f *failure) GRPCStatus() *status.Status { return status.New(f.code, f.message) }

func (f *failure) Unwrap() error {
	if f.incomplete {
		return ErrIncomplete
	}
	switch f.code {
	case codes.InvalidArgument:
		return ErrInvalid
	case codes.ResourceExhausted:
		return ErrFull
	case codes.Aborted:
		return ErrBlocked
	case codes.Unauthenticated, codes.PermissionDenied:
		return ErrDenied
	case codes.NotFound:
		return ErrNotFound
	case codes.AlreadyExists:
		return ErrConflict
	case codes.OutOfRange:
		return ErrRange
	case codes.Canceled:
		return context.Canceled
	default:
		return ErrUnavailable
	}
}

// detailed is a failure that keeps the details which its node gave.
type detailed struct {
	*failure
	original *status.Status
}

func (d detailed) GRPCStatus() *status.Status {
	s := d.original.Proto()
	s.Message = d.message
	return status.FromProto(s)
}

func (d detailed) Unwrap() error { return d.failure }

// pastDeadline is a failure that the caller's own deadline ended.
type pastDeadline struct{ error }

func (p pastDeadline) Unwrap() []error { return []error{p.error, context.DeadlineExceeded} }

func invalid(format string, args ...any) error {
	return &failure{code: codes.InvalidArgument, message: fmt.Sprintf(format, args...)}
}

// failureAt translates a gRPC error from the node at addr.
func failureAt(addr string, err error) *failure {
	s := status.Convert(err)
	f := &failure{code: s.Code(), message: s.Message(), incomplete: s.Code() == codes.FailedPrecondition && rpc.ErrorInfo(err).GetReason() == rpc.ReasonUnadopted}
	if errors.Is(f, ErrUnavailable) {
		f.message = addr + ": " + f.message
	}
	if strings.Contains(f.message, "error reading server preface") {
		f.message += " (a node that wants TLS answers so)"
	}
	return f
}

// notApplied reports whether the server vouched that the call changed nothing.
func notApplied(err error) bool { return rpc.ErrorInfo(err).GetReason() == rpc.ReasonNotApplied }
