package webdav

import (
	"context"
	"crypto/rand"
	"errors"
	"io"
	"net/http"
	"strings"
	"sync"

	"github.com/placer/placer/internal/format/storepath"
	"github.com/placer/placer/internal/objects/store"
	"github.com/placer/placer/internal/objects/store/web"
)

// Some servers write a PUT straight into its file. One that breaks off, and that the server gets to late, would
// then spoil a later write of that file. So where there is MOVE, a file is sent under another name, and renamed.

const methodMove = "MOVE"

// draftFolder has the files that are on their way.
const draftFolder = storepath.Reserved + "tmp/"

// renaming says whether the server has MOVE, once a write has found that out.
type renaming struct {
	mu           sync.Mutex
	known, works bool
}

// canRename tries MOVE once. It also removes the drafts of an earlier process, so that no MOVE of theirs can still succeed.
func (s *Store) canRename(ctx context.Context) (bool, error) {
	r := &s.renaming
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.known {
		return r.works, nil
	}
	from, to := draftFolder+rand.Text(), draftFolder+rand.Text()
	if err := s.put(ctx, from, 0, strings.NewReader("")); err != nil {
		return false, draftError{err}
	}
	switch err := s.move(ctx, from, to, "F"); web.Code(err) {
	case http.StatusBadRequest, http.StatusForbidden, http.StatusMethodNotAllowed, http.StatusNotImplemented,
		http.StatusBadGateway: // the standard's answer if a proxy has changed the host's name
		_ = s.Delete(ctx, from) // if it stays, it is in nobody's way
	default:
		if err != nil {
			return false, draftError{err}
		}
		r.works = true
		drafts, _ := s.readFolder(ctx, draftFolder) // a server may have MOVE and no listing
		for _, draft := range append(drafts.Files, store.File{Name: to}) {
			_ = s.Delete(ctx, draft.Name)
		}
	}
	r.known = true
	return r.works, nil
}

// draftError is the failure of a request for a draft, which says nothing of the caller's file.
type draftError struct{ cause error }

func (e draftError) Error() string { return e.cause.Error() }

func (e draftError) Is(target error) bool {
	return target != store.ErrUnanswered && target != store.ErrBadName && errors.Is(e.cause, target)
}

// putAndRename writes a file in a way that shows all of it or nothing.
func (s *Store) putAndRename(ctx context.Context, name string, size uint64, body io.Reader) error {
	draft := draftFolder + rand.Text()
	err := s.makeFolder(ctx, parentOf(name))
	if err != nil {
		return err
	}
	if err = s.put(ctx, draft, size, body); err != nil {
		err = draftError{err}
	} else if err = s.explain(ctx, name, s.rename(ctx, draft, name)); web.Code(err) == http.StatusForbidden {
		// That is also how rclone says that somebody has removed the folder, which the next write makes again.
		if folder, lookErr := s.look(ctx, parentOf(name)); lookErr == nil && folder.kind == isNothing {
			err = errors.New("its folder has been removed")
		}
	}
	if err != nil && ctx.Err() == nil && !errors.Is(err, store.ErrUnanswered) {
		_ = s.Delete(ctx, draft) // or else the next process does
	}
	return err
}

// rename replaces only a file. With leave to overwrite, a server would remove a folder of that name with all that is in it.
func (s *Store) rename(ctx context.Context, draft, name string) error {
	err := s.move(ctx, draft, name, "F")
	if web.Code(err) != http.StatusPreconditionFailed {
		return err
	}
	switch found, err := s.look(ctx, name); {
	case err != nil:
		return err
	case found.kind == isFolder:
		return errFolder
	default:
		return s.move(ctx, draft, name, "T")
	}
}

func (s *Store) move(ctx context.Context, from, to, overwrite string) error {
	_, err := web.Retry(ctx, func() (none struct{}, err error) {
		return none, s.change(ctx, request{method: methodMove, name: from,
			header: map[string]string{"Destination": s.URL() + storepath.Escape(to), "Overwrite": overwrite}})
	})
	return err
}
