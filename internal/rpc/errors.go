package rpc

import (
	"context"
	"errors"
	"strings"

	"google.golang.org/genproto/googleapis/rpc/errdetails"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/placer/placer/internal/rpc/errkind"
)

// These are reasons that a node gives in an error's ErrorInfo.
const (
	// ReasonNotApplied promises that the call changed nothing.
	ReasonNotApplied = "NOT_APPLIED"
	// ReasonUnadopted says that a recovery has left the directory incomplete.
	ReasonUnadopted = "UNADOPTED"
)

// Invalid refuses the caller's input.
func Invalid(format string, args ...any) error {
	return status.Errorf(codes.InvalidArgument, format, args...)
}

// Blocked refuses a change that the cluster's state forbids just now.
func Blocked(format string, args ...any) error { return status.Errorf(codes.Aborted, format, args...) }

// Status gives err its gRPC code, and is the one place that does. An error of no
// known kind is Unavailable: when a node cannot know, it must not sound certain.
func Status(err error) error {
	if _, coded := err.(interface{ GRPCStatus() *status.Status }); coded || err == nil {
		return err
	}
	code := codes.Unavailable
	switch {
	case errors.Is(err, errkind.NeedsOperator):
		code = codes.FailedPrecondition
	case errors.Is(err, errkind.Invalid):
		code = codes.InvalidArgument
	case errors.Is(err, errkind.Damaged):
		code = codes.DataLoss
	case errors.Is(err, errkind.Exhausted):
		code = codes.ResourceExhausted
	}
	return status.Error(code, strings.ToValidUTF8(err.Error(), "?"))
}

// NotApplied is [Status] for a call that certainly changed nothing, so that even
// a delete may be sent again.
func NotApplied(err error) error { return WithReason(err, ReasonNotApplied, nil) }

// IsNotApplied reports whether err came from [NotApplied], here or on another node.
func IsNotApplied(err error) bool { return ErrorInfo(err).GetReason() == ReasonNotApplied }

// WithReason is [Status] with an ErrorInfo added. The metadata may be nil.
func WithReason(err error, reason string, metadata map[string]string) error {
	s, detailErr := status.Convert(Status(err)).WithDetails(&errdetails.ErrorInfo{Reason: reason, Domain: "placer", Metadata: metadata})
	if detailErr != nil {
		return Status(err)
	}
	return s.Err()
}

// ErrorInfo returns the detail that [WithReason] added to err, or nil.
func ErrorInfo(err error) *errdetails.ErrorInfo {
	for _, detail := range status.Convert(err).Details() {
		if info, ok := detail.(*errdetails.ErrorInfo); ok {
			return info
		}
	}
	return nil
}

// FromNode passes on another node's error. It drops the reason, which applied
// only to that node's part of the call.
func FromNode(node string, err error) error {
	s := status.Convert(err)
	code := s.Code()
	// These codes are about this node's credential or context, and not about the caller's.
	if code == codes.Unauthenticated || code == codes.Canceled || code == codes.DeadlineExceeded || errors.Is(err, context.Canceled) {
		code = codes.Unavailable
	}
	return status.Errorf(code, "node %s: %s", node, s.Message())
}
