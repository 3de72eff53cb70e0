package client

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"google.golang.org/genproto/googleapis/rpc/errdetails"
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
	// ErrFull means that the nodes or etcd have no room, or that the namespace has reached its quota.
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
	// info is the detail that the node gave, or nil.
	info *errdetails.ErrorInfo
	// pastDeadline makes it a [context.DeadlineExceeded] too: the caller's own deadline ended the call.
	pastDeadline bool
}

func (f *failure) Error() string { return f.message }

func (f *failure) GRPCStatus() *status.Status {
	s := status.New(f.code, f.message)
	if f.info != nil {
		return status.Convert(rpc.WithReason(s.Err(), f.info.GetReason(), f.info.GetMetadata()))
	}
	return s
}

func (f *failure) Is(target error) bool { return f.pastDeadline && target == context.DeadlineExceeded }

func (f *failure) Unwrap() error {
	if f.code == codes.FailedPrecondition && f.info.GetReason() == rpc.ReasonUnadopted {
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

// worthFailover reports whether another node might answer better. All give the same [ErrIncomplete].
func (f *failure) worthFailover() bool {
	return errors.Is(f, ErrUnavailable) && !errors.Is(f, ErrIncomplete)
}

// transient reports whether the same node might answer better after a pause.
func (f *failure) transient() bool {
	return f.code == codes.Unavailable || f.code == codes.DeadlineExceeded
}

func invalid(format string, args ...any) error {
	return &failure{code: codes.InvalidArgument, message: fmt.Sprintf(format, args...)}
}

// failureAt translates a gRPC error from the node at addr.
func failureAt(addr string, err error) *failure {
	s := status.Convert(err)
	f := &failure{code: s.Code(), message: s.Message(), info: rpc.ErrorInfo(err)}
	if errors.Is(f, ErrUnavailable) {
		f.message = addr + ": " + f.message
	}
	if strings.Contains(f.message, "error reading server preface") {
		f.message += " (a node that wants TLS answers so)"
	}
	return f
}
