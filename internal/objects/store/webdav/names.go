package webdav

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"strings"

	"golang.org/x/text/unicode/norm"

	"github.com/placer/placer/internal/format/storepath"
	"github.com/placer/placer/internal/objects/store"
)

// habits are what a server does to unusual names.
type habits struct {
	// hidesDots means that listings leave out names that begin with a dot, as nginx's do.
	hidesDots bool
	// normalizes means that the two ways to write "é" lead to one file, as they do with rclone.
	normalizes bool
}

// checkDistinct gives [store.ErrBadName] if the server may take the name for another file's.
func (s *Store) checkDistinct(ctx context.Context, name string) error {
	// rclone takes the first for a quote, and the others for the control characters that they
	// depict. Its cache hides that from a probe, so these are refused on every server.
	if strings.ContainsFunc(name, func(r rune) bool { return r == '‛' || '␀' <= r && r <= '␡' }) {
		return fmt.Errorf("%w: some WebDAV servers rewrite U+201B, and U+2400 to U+2421", store.ErrBadName)
	}
	if norm.NFC.IsNormalString(name) {
		return nil
	}
	found, err := s.learnHabits(ctx)
	if found.normalizes {
		return fmt.Errorf("%w: the server takes it for the same name in Unicode's form NFC", store.ErrBadName)
	}
	return err
}

// checkPossible is checkDistinct for a look-up: there is no file of a name that Put refuses.
func (s *Store) checkPossible(ctx context.Context, name string) error {
	err := s.checkDistinct(ctx, name)
	if errors.Is(err, store.ErrBadName) {
		return store.ErrNotExist
	}
	return err
}

// checkListable gives [store.ErrBadName] if listings would lack the file. Placer finds its own files without them.
func (s *Store) checkListable(ctx context.Context, name string) error {
	if strings.HasPrefix(name, storepath.Reserved) || !strings.Contains("/"+name, "/.") {
		return nil
	}
	found, err := s.learnHabits(ctx)
	if found.hidesDots {
		return fmt.Errorf("%w: the server does not list files or folders that begin with a dot", store.ErrBadName)
	}
	return err
}

func (s *Store) learnHabits(ctx context.Context) (habits, error) {
	if known := s.habits.Load(); known != nil {
		return *known, nil
	}
	if _, err := s.canRename(ctx); err != nil { // it comes first, since it empties the folder
		return habits{}, err
	}
	found, err := s.probe(ctx)
	if err != nil {
		return habits{}, fmt.Errorf("trying out unusual names: %w", draftError{err})
	}
	s.habits.Store(&found)
	return found, nil
}

// probe writes an empty file, and looks at what the server makes of its name.
func (s *Store) probe(ctx context.Context) (habits, error) {
	name := draftFolder + "." + rand.Text() + "\u00e9"
	if err := s.put(ctx, name, 0, strings.NewReader("")); err != nil {
		return habits{}, err
	}
	defer func() { _ = s.Delete(ctx, name) }() // if it stays, it is in nobody's way
	twin, err := s.look(ctx, norm.NFD.String(name))
	found := habits{normalizes: twin.kind == isFile}
	if err != nil || s.plain.Load() {
		return found, err
	}
	folder, err := s.readFolder(ctx, draftFolder)
	found.hidesDots = !slices.ContainsFunc(folder.Files, func(f store.File) bool { return norm.NFC.String(f.Name) == name })
	return found, err
}
