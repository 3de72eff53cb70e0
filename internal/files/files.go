// Package files keeps files as content-defined chunks in a managed namespace.
//
// A file is a manifest, a tree of index pages and the chunks at its leaves. All
// are immutable objects. docs/formats.md gives their formats, and says why puts,
// removals and collections need no lock.
package files

import (
	"errors"
	"fmt"
	"time"

	"github.com/placer/placer/client"
	"github.com/placer/placer/placement"
)

// DefaultNamespace holds the files of callers who name no namespace.
const DefaultNamespace = "files"

const maxNameLength = 1000

var (
	// ErrNotFound means that there certainly is no file of that name.
	ErrNotFound = errors.New("no such file")
	// ErrDamaged means that a part of a file is missing or is not what it should be.
	ErrDamaged = errors.New("damaged")
)

// Store is the files of one namespace. It is safe for concurrent use.
type Store struct {
	client    *client.Client
	namespace string
	now       func() time.Time
	// away has the nodes that are known not to answer. Only a check and a layout know of any.
	away []string
}

// New returns the files of a namespace.
func New(c *client.Client, namespace string) *Store {
	return &Store{client: c, namespace: namespace, now: time.Now}
}

// CheckName accepts 1 to 1,000 bytes of UTF-8 without control characters.
func CheckName(name string) error {
	if len(name) == 0 || len(name) > maxNameLength {
		return fmt.Errorf("%w: a file's name is 1 to %d bytes long, not %d", client.ErrInvalid, maxNameLength, len(name))
	}
	if _, err := placement.ParseKey(name); err != nil {
		return fmt.Errorf("%w: the name %q cannot be part of a key: %w", client.ErrInvalid, name, err)
	}
	return nil
}

// damage is an [ErrDamaged] in its own words.
type damage string

func (d damage) Error() string { return string(d) }

func (damage) Unwrap() error { return ErrDamaged }

// missingChunk is an [ErrDamaged]: the directory has no chunk under this key.
type missingChunk string

func (m missingChunk) Error() string { return "the chunk " + string(m) + " is missing" }

func (missingChunk) Unwrap() error { return ErrDamaged }

func isMissing(err error) bool { return errors.As(err, new(missingChunk)) }

func damaged(format string, args ...any) error { return damage(fmt.Sprintf(format, args...)) }
