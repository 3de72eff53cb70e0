package s3

import (
	"context"
	"errors"
	"net/http"
	"regexp"
	"strings"

	"github.com/aws/smithy-go"
	smithyhttp "github.com/aws/smithy-go/transport/http"

	"github.com/placer/placer/internal/objects/store"
	"github.com/placer/placer/internal/objects/store/web"
)

// errorCode matches what is safe to show of an error. Its message may quote the access key.
var errorCode = regexp.MustCompile(`^[A-Za-z]{1,64}$`)

// call is [web.Retry] for a request of the SDK.
func call[T any](ctx context.Context, try func() (T, error)) (T, error) {
	return web.Retry(ctx, func() (T, error) {
		value, err := try()
		return value, translate(err)
	})
}

// translate turns the SDK's error into a [web.Status] if the server has refused, and otherwise into its cause.
func translate(err error) error {
	if err == nil {
		return nil
	}
	if answer, ok := errors.AsType[*smithyhttp.ResponseError](err); ok && answer.HTTPStatusCode() >= 300 {
		status := web.NewStatus(answer.Response.Response)
		if status.Code == http.StatusNotFound { // only NoSuchKey shows that the bucket is there
			status.Kind = store.ErrRefused
		}
		if detail, ok := errors.AsType[smithy.APIError](err); ok {
			refine(status, detail.ErrorCode(), detail.ErrorMessage())
		}
		return status
	}
	if failure, ok := errors.AsType[*smithyhttp.RequestSendError](err); ok {
		return failure.Err
	}
	if failure, ok := errors.AsType[*smithy.CanceledError](err); ok {
		return failure.Err
	}
	if failure, ok := errors.AsType[*smithy.DeserializationError](err); ok {
		return failure.Err
	}
	return err
}

func refine(status *web.Status, code, message string) {
	// For an answer without a body, the SDK makes up a code.
	if errorCode.MatchString(code) && code != strings.ReplaceAll(http.StatusText(status.Code), " ", "") {
		status.Detail = code
	}
	switch code {
	case "NoSuchKey":
		status.Kind = store.ErrNotExist
	case "SlowDown":
		status.Kind, status.Busy = nil, true
	case "RequestTimeout", "IncompleteBody", "NoSuchUpload", "InvalidPart":
		status.Kind = nil
	case "KeyTooLongError", "XMinioInvalidObjectName", "XMinioObjectExistsAsDirectory", "XMinioParentIsObject":
		status.Kind = store.ErrBadName
	case "QuotaExceeded", "XMinioAdminBucketQuotaExceeded", "XMinioStorageFull":
		status.Kind = store.ErrFull
	case "AccessDenied":
		if strings.Contains(message, "quota is reached") { // Garage has no code for it
			status.Kind = store.ErrFull
		}
	case "AuthorizationHeaderMalformed", "PermanentRedirect":
		status.Detail += "; is region= right?"
	}
}
