package gateway

import (
	"errors"
	"fmt"
	"net/http"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/placer/placer/client"
)

// refusal is an error of the gateway's own, which knows its code.
type refusal struct {
	code          int
	message       string
	header, value string
}

func (r *refusal) Error() string { return r.message }

func refuse(code int, format string, args ...any) *refusal {
	return &refusal{code: code, message: fmt.Sprintf(format, args...)}
}

func (r *refusal) with(header, value string) *refusal {
	r.header, r.value = header, value
	return r
}

// statusOf is the one place where errors become HTTP codes. Whatever is not
// recognised is 503: when a node cannot know, it must not sound certain.
func statusOf(err error) int {
	var refused *refusal
	switch {
	case errors.As(err, &refused):
		return refused.code
	case errors.Is(err, client.ErrInvalid):
		return http.StatusBadRequest
	case errors.Is(err, client.ErrBlocked):
		return http.StatusForbidden
	case errors.Is(err, client.ErrNotFound):
		return http.StatusNotFound
	case errors.Is(err, client.ErrConflict):
		return http.StatusConflict
	case errors.Is(err, client.ErrRange):
		return http.StatusRequestedRangeNotSatisfiable
	case errors.Is(err, client.ErrFull):
		return http.StatusInsufficientStorage
	case status.Code(err) == codes.DataLoss:
		return http.StatusInternalServerError
	default:
		return http.StatusServiceUnavailable
	}
}

// finalForRestic turns the codes that no retry can cure into 403. restic would try any of them for 15 minutes.
// 404 would stop it too, but would tell it that a lost file never existed. A POST's 400 stays, since the
// bytes may have been damaged on the way, and so does a DELETE's 409, which asks to be repeated.
func finalForRestic(r *http.Request, err error, code int) int {
	if tree, _, _ := splitPath(r.URL); tree != "restic" {
		return code
	}
	reading := r.Method == http.MethodGet || r.Method == http.MethodHead
	if code == http.StatusInternalServerError || code == http.StatusBadRequest && reading || errors.Is(err, client.ErrConflict) {
		return http.StatusForbidden
	}
	return code
}

// fail answers with err, or breaks the connection if an answer has begun, so
// that nobody takes a part for the whole.
func (x *exchange) fail(err error) {
	if x.w.began {
		panic(http.ErrAbortHandler)
	}
	var refused *refusal
	if errors.As(err, &refused) && refused.header != "" {
		x.w.Header().Set(refused.header, refused.value)
	}
	code := finalForRestic(x.r, err, statusOf(err))
	if code == http.StatusServiceUnavailable {
		x.w.Header().Set("Retry-After", "1")
	}
	http.Error(x.w, err.Error(), code)
}
