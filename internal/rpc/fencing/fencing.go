// Package fencing keeps a write that was sent twice from taking effect after its answer.
//
// A node that hangs may act on a call long after the sender has tried another
// node, and so bring back a key that was deleted meanwhile. So each attempt
// carries a fencing token, and is applied only while the cluster's token is no
// higher. A sender that has left an attempt unanswered raises the cluster's token
// before it reports success.
package fencing

import (
	"context"
	"errors"
	"strconv"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	"github.com/placer/placer/internal/rpc"
)

// The public protocol calls the token a ballot.
const (
	header      = "placer-ballot"
	staleReason = "OUTVOTED"
	currentKey  = "ballot"
)

// WithToken returns a context whose calls carry a token.
func WithToken(ctx context.Context, token uint64) context.Context {
	return metadata.AppendToOutgoingContext(ctx, header, strconv.FormatUint(token, 10))
}

// Token returns the token that the call being served carries, or nil.
func Token(ctx context.Context) (*uint64, error) {
	values := metadata.ValueFromIncomingContext(ctx, header)
	if len(values) == 0 {
		return nil, nil
	}
	token, err := strconv.ParseUint(values[len(values)-1], 10, 64)
	if err != nil {
		return nil, rpc.Invalid("the header %s must be a whole number, not %.40q", header, values[len(values)-1])
	}
	return &token, nil
}

// Stale is the error for a call whose token is below the cluster's current one.
func Stale(current uint64) error {
	err := status.Errorf(codes.Unavailable, "the call's fencing token is below the cluster's, which is %d; send it again with that", current)
	return rpc.WithReason(err, staleReason, map[string]string{currentKey: strconv.FormatUint(current, 10)})
}

// Current returns the cluster's token, if err came from [Stale].
func Current(err error) (token uint64, found bool) {
	if info := rpc.ErrorInfo(err); info.GetReason() == staleReason {
		token, err := strconv.ParseUint(info.GetMetadata()[currentKey], 10, 64)
		return token, err == nil
	}
	return 0, false
}

type unanswered struct {
	error
	token uint64
}

func (u unanswered) GRPCStatus() *status.Status { return status.Convert(u.error) }
func (u unanswered) Unwrap() error              { return u.error }

// Mark takes the error of an attempt that carried token. If the node may still
// act on the attempt, it wraps the error so that [Unanswered] recognises it.
func Mark(err error, token uint64, sent bool) error {
	switch status.Code(err) {
	case codes.DeadlineExceeded: // even if this attempt was not sent: an earlier merged call may have carried its keys
		return unanswered{err, token}
	case codes.Unavailable, codes.Canceled, codes.Internal, codes.Unknown:
		// gRPC makes these codes too. Only an ErrorInfo shows that the node itself has answered.
		if sent && rpc.ErrorInfo(err) == nil {
			return unanswered{err, token}
		}
	}
	return err
}

// Unanswered reports whether any of errs is from an attempt that may still take
// effect, and returns the highest token of such attempts.
func Unanswered(errs ...error) (token uint64, found bool) {
	for _, err := range errs {
		if u, is := errors.AsType[unanswered](err); is {
			token, found = max(token, u.token), true
		}
	}
	return token, found
}
