package webdav

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/placer/placer/internal/format/storepath"
	"github.com/placer/placer/internal/objects/store"
	"github.com/placer/placer/internal/objects/store/web"
)

// Some servers write a PUT straight into its file. One that breaks off, and that the server gets to late, would
// then spoil a later write of that file. So where there is MOVE, a file is sent under another name, and renamed.

const methodMove = "MOVE"

// draftFolder has the files that are on their way.
const draftFolder = storepath.Reserved + "tmp/"

// draftLife is how long a draft is kept for a MOVE that may still arrive. rclone
// removes the destination of a MOVE before it finds that the source is gone.
const draftLife = 7 * 24 * time.Hour

// newDraft returns a name that begins with the time.
func newDraft() string { return fmt.Sprint(draftFolder, time.Now().Unix(), "-", rand.Text()) }

func isOldDraft(name string) bool {
	var made int64
	_, err := fmt.Sscanf(strings.TrimPrefix(name, draftFolder), "%d-", &made)
	return err == nil && time.Since(time.Unix(made, 0)) > draftLife
}

// renaming says whether the server has MOVE, once a write has found that out.
type renaming struct {
	mu           sync.Mutex
	known, works bool
}

// canRename tries MOVE once. It also removes the old drafts of earlier processes.
func (s *Store) canRename(ctx context.Context) (bool, error) {
	r := &s.renaming
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.known {
		return r.works, nil
	}
	from, to := newDraft(), newDraft()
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
			if draft.Name == to || isOldDraft(draft.Name) {
				_ = s.Delete(ctx, draft.Name)
			}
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
	draft := newDraft()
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
		_ = s.Delete(ctx, draft) // or else a later process does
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
