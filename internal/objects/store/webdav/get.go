package webdav

import (
	"context"
	"errors"
	"io"
	"net/http"
	"strings"

	"github.com/placer/placer/internal/objects/store/web"
)

// Get implements [store.Store].
func (s *Store) Get(ctx context.Context, name string, offset, length uint64) (io.ReadCloser, uint64, error) {
	if err := s.checkPossible(ctx, name); err != nil {
		return nil, 0, err
	}
	body, size, err := s.get(ctx, name, offset, length)
	if errors.Is(err, errDisagrees) { // the file may have been written between the two requests
		return s.get(ctx, name, offset, length)
	}
	return body, size, err
}

var errDisagrees = errors.New("the server has the file, but does not send it")

func (s *Store) get(ctx context.Context, name string, offset, length uint64) (io.ReadCloser, uint64, error) {
	response, err := web.Retry(ctx, func() (*http.Response, error) {
		return s.send(ctx, request{method: http.MethodGet, name: name, header: map[string]string{"Range": web.Range(offset, length)}})
	})
	if err != nil {
		return s.getRefused(ctx, name, offset, err)
	}
	content := web.Content{Body: response.Body, Range: response.Header.Get("Content-Range"), Length: response.ContentLength}
	mediaType := response.Header.Get("Content-Type")
	mayBeIndex := strings.HasPrefix(mediaType, "text/html") || mediaType == folderType
	if mayBeIndex || content.Range == "" && content.Length < 0 {
		size, err := s.Stat(ctx, name)
		if err != nil {
			web.Discard(response.Body)
			return nil, 0, err
		}
		if content.Length < 0 {
			content.Length = int64(size)
		}
	}
	return content.Cut(offset, length)
}

// getRefused finds out what a GET's failure means. Servers differ in how they refuse
// a folder, and rclone answers 404 for any file that it cannot open.
func (s *Store) getRefused(ctx context.Context, name string, offset uint64, refusal error) (io.ReadCloser, uint64, error) {
	code := web.Code(refusal)
	if code < 300 || code >= 500 || code == http.StatusUnauthorized || code == http.StatusTooManyRequests {
		return nil, 0, refusal
	}
	size, err := s.Stat(ctx, name)
	switch {
	case err != nil:
		return nil, 0, err
	case code == http.StatusRequestedRangeNotSatisfiable && offset >= size:
		return http.NoBody, size, nil
	case code == http.StatusRequestedRangeNotSatisfiable || notFound(refusal):
		return nil, 0, errDisagrees
	}
	return nil, 0, refusal
}
