package webdav

import (
	"context"
	"errors"
	"net/http"
	"strings"
	"sync"

	"github.com/placer/placer/internal/objects/store"
	"github.com/placer/placer/internal/objects/store/web"
)

// mostFolders is room for two levels of 256 folders.
const mostFolders = 70_000

// parentOf returns the folder that a name is in, without a slash at the end.
func parentOf(name string) string { return name[:max(0, strings.LastIndex(name, "/"))] }

// makeFolder makes a folder and those above it, but never the top. It leaves most refusals for the PUT to
// meet: they may mean that the folder exists, or that the server has no MKCOL and makes folders by itself.
func (s *Store) makeFolder(ctx context.Context, folder string) error {
	if folder == "" || s.folders.has(folder) {
		return nil
	}
	_, err := s.ask(ctx, "MKCOL", folder+"/")
	if parent := parentOf(folder); parent != "" && (web.Code(err) == http.StatusConflict || notFound(err)) {
		s.folders.remove(parent)
		if err := s.makeFolder(ctx, parent); err != nil {
			return err
		}
		_, err = s.ask(ctx, "MKCOL", folder+"/")
	}
	status, answered := errors.AsType[*web.Status](err)
	if err != nil && (!answered || status.Busy || status.Code == http.StatusUnauthorized || errors.Is(err, store.ErrFull) ||
		status.Code == http.StatusBadGateway || status.Code == http.StatusGatewayTimeout) {
		return err
	}
	s.folders.add(folder)
	return nil
}

// folderSet has the folders that need no MKCOL, as far as is known.
type folderSet struct {
	mu    sync.Mutex
	names map[string]bool
}

func (f *folderSet) has(name string) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.names[name]
}

func (f *folderSet) add(name string) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.names == nil || len(f.names) >= mostFolders {
		f.names = map[string]bool{}
	}
	f.names[strings.Clone(name)] = true
}

func (f *folderSet) remove(name string) {
	f.mu.Lock()
	defer f.mu.Unlock()
	delete(f.names, name)
}

// clear forgets all, since whoever has removed one folder may have removed others.
func (f *folderSet) clear() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.names = nil
}
