// Package ballot keeps a write that was sent twice from taking effect after its answer.
//
// A node that hangs may act on a call long after its sender has tried elsewhere,
// and so bring back a key that was deleted meanwhile. So each sending carries a
// ballot, and counts only while the cluster's is no higher. Whoever has left a
// sending unanswered raises the cluster's ballot before reporting success.
package ballot

import (
	"context"
	"errors"
	"strconv"

	"google.golang.org/genproto/googleapis/rpc/errdetails"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	"github.com/placer/placer/internal/rpc"
)

const (
	header   = "placer-ballot"
	outvoted = "OUTVOTED"
)

// With returns a context whose calls carry a ballot.
func With(ctx context.Context, ballot uint64) context.Context {
	return metadata.AppendToOutgoingContext(ctx, header, strconv.FormatUint(ballot, 10))
}

// Of returns the ballot that the call being served carries, or nil.
func Of(ctx context.Context) (*uint64, error) {
	values := metadata.ValueFromIncomingContext(ctx, header)
	if len(values) == 0 {
		return nil, nil
	}
	ballot, err := strconv.ParseUint(values[len(values)-1], 10, 64)
	if err != nil {
		return nil, status.Errorf(codes.InvalidArgument, "the header %s must be a whole number, not %.40q", header, values[len(values)-1])
	}
	return &ballot, nil
}

// Outvoted is the error for a call whose ballot is below the cluster's.
func Outvoted(current uint64) error {
	s := status.Newf(codes.Unavailable, "the call's ballot is below the cluster's, which is %d; send it again with that", current)
	info := &errdetails.ErrorInfo{Reason: outvoted, Domain: "placer", Metadata: map[string]string{"ballot": strconv.FormatUint(current, 10)}}
	if detailed, err := s.WithDetails(info); err == nil {
		s = detailed
	}
	return s.Err()
}

// Current returns the cluster's ballot, if err came from [Outvoted].
func Current(err error) (ballot uint64, found bool) {
	if info := rpc.ErrorInfo(err); info.GetReason() == outvoted {
		ballot, err := strconv.ParseUint(info.GetMetadata()["ballot"], 10, 64)
		return ballot, err == nil
	}
	return 0, false
}

type unanswered struct {
	error
	ballot uint64
}

func (u unanswered) GRPCStatus() *status.Status { return status.Convert(u.error) }
func (u unanswered) Unwrap() error              { return u.error }

// Mark returns the error of a call with a ballot, in a form that [Unanswered] knows if the node may
// still act on it. A node that has answered has finished with the call, but only
// an error with details or another code is certainly the node's own.
func Mark(err error, ballot uint64, sent bool) error {
	switch status.Code(err) {
	case codes.DeadlineExceeded: // also if it was not sent: a merged call may have had its keys
		return unanswered{err, ballot}
	case codes.Unavailable, codes.Canceled, codes.Internal, codes.Unknown:
		if sent && rpc.ErrorInfo(err) == nil {
			return unanswered{err, ballot}
		}
	}
	return err
}

// Unanswered reports whether any of errs leaves a sending that may still take effect, and the highest ballot of those.
func Unanswered(errs ...error) (ballot uint64, found bool) {
	for _, err := range errs {
		if u, is := errors.AsType[unanswered](err); is {
			ballot, found = max(ballot, u.ballot), true
		}
	}
	return ballot, found
}
