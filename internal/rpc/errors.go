package rpc

import (
	"google.golang.org/genproto/googleapis/rpc/errdetails"
	"google.golang.org/grpc/status"
)

// NotApplied is the reason by which a node vouches that a call changed nothing.
const NotApplied = "NOT_APPLIED"

// Unadopted is the reason by which a node says that a recovery has left the directory incomplete.
const Unadopted = "UNADOPTED"

// ErrorInfo returns the detail that a node added to its error, or nil.
func ErrorInfo(err error) *errdetails.ErrorInfo {
	for _, detail := range status.Convert(err).Details() {
		if info, ok := detail.(*errdetails.ErrorInfo); ok {
			return info
		}
	}
	return nil
}
