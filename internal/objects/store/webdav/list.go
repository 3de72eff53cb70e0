package webdav

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"net/http"
	"net/url"
	"regexp"
	"strings"

	"github.com/placer/placer/internal/objects/store"
	"github.com/placer/placer/internal/objects/store/walk"
	"github.com/placer/placer/internal/objects/store/web"
)

var origin = regexp.MustCompile(`^(?i:https?:)?//[^/]*`)

// List implements [store.Store].
func (s *Store) List(ctx context.Context, folder string) iter.Seq2[store.File, error] {
	return walk.Files(folder, func(folder string) (walk.Folder, error) { return s.readFolder(ctx, folder) })
}

func (s *Store) readFolder(ctx context.Context, folder string) (walk.Folder, error) {
	found, err := web.Retry(ctx, func() (found walk.Folder, err error) {
		err = s.propfind(ctx, folder, "1", fileProperties, func(r resource) error {
			child, err := childOf(s.base.Path+folder, r.Href)
			if err != nil || child == "" {
				return err
			}
			e, err := r.entry()
			switch e.kind {
			case isFile:
				found.Files = append(found.Files, store.File{Name: folder + child, Size: e.size})
			case isFolder:
				found.Folders = append(found.Folders, folder+child+"/")
			}
			return err
		})
		// nginx and rclone give up on a listing if a file comes or goes while they read the folder.
		if status, ok := errors.AsType[*web.Status](err); ok && status.Code == http.StatusInternalServerError {
			status.Busy = true
		}
		return found, err
	})
	if notFound(err) {
		if err = s.checkTop(ctx); err == nil && s.plain.Load() {
			err = errNoPropfind
		}
	}
	return found, err
}

// childOf returns the name that href has in the folder at path, or "" for the folder itself.
func childOf(path, href string) (string, error) {
	// url.Parse would cut the name at a "?" or "#" that the server has not escaped.
	full := origin.ReplaceAllString(strings.Trim(href, "\r\n\t"), "")
	if unescaped, err := url.PathUnescape(full); err == nil {
		full = unescaped
	}
	if !strings.HasPrefix(full, "/") {
		full = path + strings.TrimPrefix(full, "./")
	}
	child, inside := strings.CutPrefix(strings.TrimSuffix(full, "/")+"/", path)
	child = strings.TrimSuffix(child, "/")
	if href == "" || !inside || strings.Contains(child, "/") || child == "." || child == ".." {
		return "", fmt.Errorf("the server lists %.200q as a part of %q; a proxy must pass paths on as they are", full, path)
	}
	return child, nil
}
