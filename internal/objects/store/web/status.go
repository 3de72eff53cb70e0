package web

import (
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/placer/placer/internal/objects/store"
)

// Status is an answer other than success. Its text has none of the server's own words, which may quote credentials.
type Status struct {
	Code   int
	Header http.Header
	// Kind is one of package store's errors, or nil for an outage.
	Kind error
	// Busy means that the same request may succeed in a moment.
	Busy bool
	// Detail says more than the code does.
	Detail string
}

// NewStatus gives a code the meaning that it has for any request. A driver may know better.
func NewStatus(response *http.Response) *Status {
	s := &Status{Code: response.StatusCode, Header: response.Header}
	switch s.Code {
	case http.StatusTooManyRequests, http.StatusServiceUnavailable, http.StatusLocked:
		s.Busy = true
	case http.StatusInsufficientStorage:
		s.Kind = store.ErrFull
	case http.StatusRequestURITooLong:
		s.Kind = store.ErrBadName
	case http.StatusRequestEntityTooLarge:
		s.Kind, s.Detail = store.ErrRefused, "raise the server's limit on the size of a request"
	case http.StatusMovedPermanently, http.StatusFound, http.StatusSeeOther, http.StatusTemporaryRedirect, http.StatusPermanentRedirect:
		s.Kind, s.Detail = store.ErrRefused, "placer follows no redirect"
	case http.StatusBadRequest, http.StatusUnauthorized, http.StatusForbidden, http.StatusMethodNotAllowed,
		http.StatusProxyAuthRequired, http.StatusNotImplemented:
		s.Kind = store.ErrRefused
	}
	return s
}

func (s *Status) Error() string {
	text := strings.TrimSpace(fmt.Sprintf("%d %s", s.Code, http.StatusText(s.Code)))
	if s.Detail != "" {
		text += " (" + s.Detail + ")"
	}
	if s.Kind != nil {
		return s.Kind.Error() + ": " + text
	}
	return text
}

func (s *Status) Unwrap() error { return s.Kind }

// retryAfter returns how long the server wants to be left alone, or 0.
func (s *Status) retryAfter() time.Duration {
	text := s.Header.Get("Retry-After")
	if seconds, err := strconv.ParseUint(text, 10, 32); err == nil {
		return time.Duration(seconds) * time.Second
	}
	if when, err := http.ParseTime(text); err == nil {
		return max(0, time.Until(when))
	}
	return 0
}

// Code returns the code of the [Status] in err, or 0 if there is none.
func Code(err error) int {
	if status, ok := errors.AsType[*Status](err); ok {
		return status.Code
	}
	return 0
}
