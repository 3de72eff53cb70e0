package webdav

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"path"
	"strings"

	"github.com/placer/placer/internal/objects/store"
	"github.com/placer/placer/internal/objects/store/web"
)

// folderType is the Content-Type that Apache and others give a folder.
const folderType = "httpd/unix-directory"

// entry is what has a name.
type entry struct {
	kind kind
	size uint64
}

type kind int

const (
	isNothing kind = iota
	isFile
	isFolder
)

// Stat implements [store.Store].
func (s *Store) Stat(ctx context.Context, name string) (uint64, error) {
	if err := s.checkPossible(ctx, name); err != nil {
		return 0, err
	}
	found, err := s.look(ctx, name)
	if err == nil && found.kind == isNothing {
		err = s.checkTop(ctx)
	}
	if err == nil && found.kind != isFile {
		err = store.ErrNotExist
	}
	return found.size, err
}

// look finds out what has a name. If nothing does, the whole store may be missing.
func (s *Store) look(ctx context.Context, name string) (entry, error) {
	if !s.plain.Load() {
		r, err := s.describe(ctx, name, fileProperties)
		switch {
		case err == nil:
			return r.entry()
		case notFound(err):
			return entry{}, nil
		case !errors.Is(err, errNoPropfind):
			return entry{}, err
		}
	}
	return s.head(ctx, name)
}

func (s *Store) head(ctx context.Context, name string) (entry, error) {
	response, err := s.ask(ctx, http.MethodHead, name)
	switch {
	case notFound(err):
		return entry{}, nil
	// A server that shows no index of a folder forbids it, or the method.
	case name == "" && (err == nil || web.Code(err) == http.StatusForbidden || web.Code(err) == http.StatusMethodNotAllowed),
		addsSlash(err, name),
		err == nil && response.Header.Get("Content-Type") == folderType:
		return entry{kind: isFolder}, nil
	case err != nil:
		return entry{}, err
	case response.ContentLength < 0:
		return entry{}, errors.New("the server does not tell the file's size")
	}
	return entry{isFile, uint64(response.ContentLength)}, nil
}

// checkTop fails if the store's own folder is missing, which makes a server answer 404 for every file.
func (s *Store) checkTop(ctx context.Context) error {
	top, err := s.look(ctx, "")
	switch {
	case err != nil:
		return err
	case top.kind == isFolder:
		s.topSeen.Store(true)
		return nil
	case s.plain.Load() && !s.topSeen.Load(): // such a server may know no folders at all
		return nil
	}
	return fmt.Errorf("%w: the server has no folder %s", store.ErrRefused, s.base.Path)
}

func notFound(err error) bool {
	return web.Code(err) == http.StatusNotFound || web.Code(err) == http.StatusGone
}

// addsSlash reports whether err is the redirect from a folder's name to the same with a slash.
func addsSlash(err error, name string) bool {
	status, ok := errors.AsType[*web.Status](err)
	if !ok || status.Code/100 != 3 {
		return false
	}
	location, want := status.Header.Get("Location"), "/"+path.Base(name)+"/"
	unescaped, _ := url.PathUnescape(location) // nginx before 1.21 does not escape it
	return strings.HasSuffix("/"+unescaped, want) || strings.HasSuffix(location, want)
}

// Space implements [store.Store].
func (s *Store) Space(ctx context.Context) (store.Space, error) {
	top, err := s.describe(ctx, "", quotaProperties)
	if notFound(err) {
		if err = s.checkTop(ctx); err == nil {
			err = errors.ErrUnsupported
		}
	}
	if err != nil {
		return store.Space{}, err
	}
	free, toldFree := number(top.Available) // Nextcloud gives a negative number for "no limit"
	used, toldUsed := number(top.Used)
	if !toldFree || !toldUsed || free+used == 0 {
		return store.Space{}, fmt.Errorf("the server tells no quota: %w", errors.ErrUnsupported)
	}
	return store.Space{Total: free + used, Free: free}, nil
}
