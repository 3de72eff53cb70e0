// Package rpcerr is the one place where a node's errors become gRPC codes.
package rpcerr

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"google.golang.org/genproto/googleapis/rpc/errdetails"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/placer/placer/cluster"
	"github.com/placer/placer/internal/directory"
	"github.com/placer/placer/internal/directory/etcdlog"
	"github.com/placer/placer/internal/format"
	"github.com/placer/placer/internal/rpc"
)

// Invalid refuses the caller's input.
func Invalid(format string, args ...any) error {
	return status.Errorf(codes.InvalidArgument, format, args...)
}

// Blocked refuses a change that the cluster's state forbids just now.
func Blocked(format string, args ...any) error { return status.Errorf(codes.Aborted, format, args...) }

// Recovering refuses what needs a whole directory, while the map says that it is not.
func Recovering(code codes.Code, what string) error {
	return withReason(status.Errorf(code, `%s: etcd has been recovered, and the directory may lack objects; `+
		`mend it with "placerctl fsck --repair --adopt", and then run "placerctl rebalance resume"`, what), rpc.Unadopted)
}

// Unadopted refuses what needs a whole directory, while some nodes may have objects that it lacks.
func Unadopted(what string, members []cluster.Member) error {
	return withReason(status.Errorf(codes.FailedPrecondition, "%s, because %s", what, NotAdopted(members)), rpc.Unadopted)
}

// NotAdopted says which nodes await adoption, and what to do about it.
func NotAdopted(members []cluster.Member) string {
	return fmt.Sprintf(`some nodes' objects have not been adopted since etcd was recovered (%s): `+
		`run "placerctl fsck --repair --adopt", without -n, while they are up, or "placerctl node remove --lost" for those that are gone`, SomeNames(members))
}

// SomeNames lists the first few members.
func SomeNames(members []cluster.Member) string {
	const named = 5
	var names []string
	for _, member := range members[:min(len(members), named)] {
		names = append(names, member.Name)
	}
	if len(members) > named {
		names = append(names, fmt.Sprintf("and %d more", len(members)-named))
	}
	return strings.Join(names, ", ")
}

// Status gives err its code. Whatever is not recognised is Unavailable: when a
// node cannot know, it must not sound certain.
func Status(err error) error {
	if _, coded := err.(interface{ GRPCStatus() *status.Status }); coded || err == nil {
		return err
	}
	code := codes.Unavailable
	switch {
	case errors.Is(err, cluster.ErrWrongEtcd), errors.Is(err, format.ErrNewer):
		code = codes.FailedPrecondition
	case errors.Is(err, cluster.ErrRejected), errors.Is(err, directory.ErrWrongKind):
		code = codes.InvalidArgument
	case errors.Is(err, etcdlog.ErrDamaged):
		code = codes.DataLoss
	case errors.Is(err, directory.ErrNoSpace), errors.Is(err, directory.ErrTooManyNamespaces):
		code = codes.ResourceExhausted
	}
	return status.Error(code, strings.ToValidUTF8(err.Error(), "?"))
}

// Untouched is Status for a call that certainly changed nothing, so that even a
// delete may be sent again.
func Untouched(err error) error { return withReason(err, rpc.NotApplied) }

func withReason(err error, reason string) error {
	s, detailErr := status.Convert(Status(err)).WithDetails(&errdetails.ErrorInfo{Reason: reason, Domain: "placer"})
	if detailErr != nil {
		return Status(err)
	}
	return s.Err()
}

// IsUntouched reports whether err came from Untouched.
func IsUntouched(err error) bool { return rpc.ErrorInfo(err).GetReason() == rpc.NotApplied }

// From passes on another node's error. It drops Untouched, which spoke for that
// node's part of the call alone.
func From(node string, err error) error {
	s := status.Convert(err)
	code := s.Code()
	// A refusal there was of this node's credential, not of the caller's.
	if code == codes.Unauthenticated || code == codes.Canceled || code == codes.DeadlineExceeded || errors.Is(err, context.Canceled) {
		code = codes.Unavailable
	}
	return status.Errorf(code, "node %s: %s", node, s.Message())
}
