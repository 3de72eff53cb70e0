package webdav

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/placer/placer/internal/format/storepath"
	"github.com/placer/placer/internal/objects/store"
)

const probeFolder = storepath.Reserved + "tmp/"

// rewritten reports whether rclone would give the file another name, which may be another file's. It takes "‛"
// for a quote, and the pictures of control characters for those characters. No answer shows that a server is rclone.
func rewritten(name string) bool {
	return strings.ContainsFunc(name, func(r rune) bool { return r == '‛' || '␀' <= r && r <= '␡' })
}

// checkName refuses a file that the server would take, and then lose sight of.
func (s *Store) checkName(ctx context.Context, name string) error {
	if rewritten(name) {
		return fmt.Errorf("%w: some WebDAV servers rewrite U+201B, and U+2400 to U+2421", store.ErrBadName)
	}
	if strings.HasPrefix(name, storepath.Reserved) || !strings.Contains("/"+name, "/.") {
		return nil
	}
	hides := s.hidesDots.Load()
	if hides == nil {
		found, err := s.probeDots(ctx)
		if errors.Is(err, store.ErrUnanswered) { // that was not the caller's write
			return errors.New(err.Error())
		}
		if err != nil {
			return err
		}
		hides = &found
		s.hidesDots.Store(hides)
	}
	if *hides {
		return fmt.Errorf("%w: the server does not list files or folders that begin with a dot", store.ErrBadName)
	}
	return nil
}

// probeDots reports whether the server leaves names that begin with a dot out of its listings, as nginx does.
func (s *Store) probeDots(ctx context.Context) (hides bool, err error) {
	if _, err := s.look(ctx, ""); err != nil || s.plain.Load() {
		return false, err
	}
	name := probeFolder + "." + rand.Text()
	if err := s.put(ctx, name, 0, strings.NewReader("")); err != nil {
		return false, err
	}
	defer func() { _ = s.Delete(ctx, name) }() // it is empty, and in nobody's way
	folder, err := s.readFolder(ctx, probeFolder)
	return !slices.Contains(folder.Files, store.File{Name: name}), err
}
