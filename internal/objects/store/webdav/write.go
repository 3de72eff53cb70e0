package webdav

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"

	"github.com/placer/placer/internal/objects/store"
	"github.com/placer/placer/internal/objects/store/web"
)

// Put implements [store.Store].
func (s *Store) Put(ctx context.Context, name string, size uint64, body io.Reader) error {
	if err := s.checkDistinct(ctx, name); err != nil {
		return err
	}
	if err := s.checkListable(ctx, name); err != nil {
		return err
	}
	switch canRename, err := s.canRename(ctx); {
	case err != nil:
		return err
	case canRename:
		return s.putAndRename(ctx, name, size, body)
	default:
		return s.put(ctx, name, size, body)
	}
}

var errFolder = fmt.Errorf("%w: a folder has that name", store.ErrBadName)

func (s *Store) put(ctx context.Context, name string, size uint64, body io.Reader) error {
	// The folders come first, since a body may not be there for a second attempt.
	if err := s.makeFolder(ctx, parentOf(name)); err != nil {
		return err
	}
	err := web.Upload(ctx, size, body, func(body io.Reader) error {
		return s.change(ctx, request{method: http.MethodPut, name: name, body: body, size: size,
			header: map[string]string{"Content-Type": "application/octet-stream"}})
	})
	return s.explain(ctx, name, err)
}

// explain puts the reason why a file cannot have the name, if it finds one, in place of a write's error.
func (s *Store) explain(ctx context.Context, name string, err error) error {
	switch web.Code(err) {
	// One server or another gives each of these for a missing folder, or for a file and a folder that clash.
	case http.StatusMovedPermanently, http.StatusBadRequest, http.StatusForbidden, http.StatusNotFound,
		http.StatusMethodNotAllowed, http.StatusConflict, http.StatusInternalServerError:
		s.folders.clear()
		if obstacle := s.findObstacle(ctx, name); obstacle != nil {
			return obstacle
		}
	}
	return err
}

// findObstacle returns why a file cannot have the name, or nil if it finds no reason.
func (s *Store) findObstacle(ctx context.Context, name string) error {
	for at := name; at != ""; at = parentOf(at) {
		switch found, err := s.look(ctx, at); {
		case err != nil: // some servers refuse to look below a file
		case found.kind == isFolder && at == name:
			return errFolder
		case found.kind == isFile && at != name:
			return fmt.Errorf("%w: %q is a file", store.ErrBadName, at)
		case found.kind != isNothing:
			return nil
		}
	}
	if err := s.checkTop(ctx); errors.Is(err, store.ErrRefused) {
		return err
	}
	return nil
}

// Delete implements [store.Store].
func (s *Store) Delete(ctx context.Context, name string) error {
	_, err := web.Retry(ctx, func() (none struct{}, err error) {
		// rclone removes a folder with all that is in it, even without a slash after its name.
		if _, err := s.Stat(ctx, name); err != nil {
			return none, err
		}
		// A server that keeps to the standard refuses this depth for a folder.
		err = s.change(ctx, request{method: http.MethodDelete, name: name, header: map[string]string{"Depth": "0"}})
		if notFound(err) {
			return none, s.checkTop(ctx)
		}
		return none, err
	})
	if errors.Is(err, store.ErrNotExist) {
		return nil
	}
	return err
}

// change makes one attempt at a PUT, a MOVE or a DELETE.
func (s *Store) change(ctx context.Context, r request) error {
	return web.Change(ctx, func(ctx context.Context) error {
		response, err := s.send(ctx, r)
		if err != nil {
			return err
		}
		web.Discard(response.Body)
		switch response.StatusCode {
		case http.StatusAccepted:
			return errors.New("202 Accepted, which puts the work off")
		case http.StatusMultiStatus: // it lists what has failed
			return web.NewStatus(response)
		}
		return nil
	})
}
