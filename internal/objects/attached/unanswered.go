package attached

import (
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/placer/placer/internal/format"
	"github.com/placer/placer/placement"
)

const (
	notesDir   = "store-writes"
	noteFormat = 1
)

// Request says what a write is for.
type Request struct {
	Namespace placement.Namespace `json:"namespace"`
	Key       string              `json:"key"`
	// Generation tells the bytes from others if their SHA-256 is not known.
	Generation uint64 `json:"generation"`
	// Releases is the map's count when the write began.
	Releases uint64 `json:"releases"`
}

// Note describes a write that may yet arrive.
type Note struct {
	Format uint64 `json:"format"`
	Request
	Name   string    `json:"name"`
	Size   uint64    `json:"size"`
	SHA256 string    `json:"sha256,omitempty"`
	Began  time.Time `json:"began"`
	// Dropped means that the file has been deleted since, so the write would leave one that no record explains.
	Dropped bool `json:"dropped,omitempty"`
}

func (n Note) sameBytes(other Note) bool {
	return n.SHA256 != "" && n.SHA256 == other.SHA256 || n.Generation == other.Generation
}

// Unanswered remembers the writes that a store may carry out at any moment, and keeps other bytes
// from their files. A note is on disk before its write is sent, so it outlasts the death of the process.
// Only the holder of a file's [Turn] changes its note.
type Unanswered struct {
	dir string

	mu    sync.Mutex
	notes map[string]Note
}

func openUnanswered(dataDir string) (*Unanswered, error) {
	u := &Unanswered{dir: filepath.Join(dataDir, notesDir), notes: map[string]Note{}}
	if err := os.MkdirAll(u.dir, 0o700); err != nil {
		return nil, err
	}
	entries, err := os.ReadDir(u.dir)
	for _, entry := range entries {
		err = errors.Join(err, u.load(filepath.Join(u.dir, entry.Name())))
	}
	return u, err
}

func (u *Unanswered) load(path string) error {
	data, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	var n Note
	switch err := format.DecodeJSON(path, data, noteFormat, &n); {
	case errors.Is(err, format.ErrNewer):
		return err
	case err != nil || path != u.path(n.Name): // the process died before it had the note, and so before it sent the write
		return os.Remove(path)
	}
	u.notes[n.Name] = n
	return nil
}

func (u *Unanswered) path(name string) string {
	sum := sha256.Sum256([]byte(name))
	return filepath.Join(u.dir, hex.EncodeToString(sum[:16]))
}

func (u *Unanswered) get(name string) (n Note, found bool) {
	u.mu.Lock()
	defer u.mu.Unlock()
	n, found = u.notes[name]
	return n, found
}

func (u *Unanswered) remember(n Note) {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.notes[n.Name] = n
}

// save writes a note. One that replaces another does so in one step.
func (u *Unanswered) save(n Note, replaces bool) error {
	data, _ := json.Marshal(n) // none of its fields can fail
	path := u.path(n.Name)
	if !replaces {
		return os.WriteFile(path, data, 0o600)
	}
	if err := os.WriteFile(path+".new", data, 0o600); err != nil {
		return err
	}
	return os.Rename(path+".new", path)
}

// begin notes a write that is about to be sent. settle must be called with its outcome.
func (u *Unanswered) begin(name string, request Request, content Content) (settle func(mayArrive bool), err error) {
	n := Note{Format: noteFormat, Request: request, Name: name, Size: content.Size, SHA256: hex.EncodeToString(content.SHA256), Began: time.Now()}
	earlier, held := u.get(name)
	if held && !earlier.sameBytes(n) {
		return nil, fmt.Errorf("an earlier write of other bytes under that key had no answer, and may still arrive; "+
			`that ends after pending-ttl, or see "placerctl rebalance release --help" (it was sent at %s)`, earlier.Began.Format(time.RFC3339))
	}
	n.Dropped = earlier.Dropped
	if err := u.save(n, held); err != nil {
		return nil, fmt.Errorf("noting the write in the data dir: %w", err)
	}
	return func(mayArrive bool) {
		if mayArrive || held {
			u.remember(n)
		} else {
			_ = os.Remove(u.path(name)) // a note too many only makes the next start careful
		}
	}, nil
}

// Interrupted reports whether an earlier write of the file has had no answer.
func (t *Turn) Interrupted() bool {
	_, held := t.s.Unanswered.get(t.name)
	return held
}

func (u *Unanswered) noteDrop(name string) (held bool, err error) {
	n, held := u.get(name)
	if !held || n.Dropped {
		return held, nil
	}
	n.Dropped = true
	if err := u.save(n, true); err != nil {
		return true, fmt.Errorf("noting the drop in the data dir: %w", err)
	}
	u.remember(n)
	return true, nil
}

// Expired returns the notes that are older than ttl, or from before the operator's latest release.
func (u *Unanswered) Expired(ttl time.Duration, releases uint64) (notes []Note) {
	u.mu.Lock()
	defer u.mu.Unlock()
	for _, n := range u.notes {
		if time.Since(n.Began) > ttl || n.Releases < releases {
			notes = append(notes, n)
		}
	}
	return notes
}

// Forget ends the file's note, unless that has changed since it was read.
func (t *Turn) Forget(n Note) error {
	u := t.s.Unanswered
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.notes[t.name] != n {
		return nil
	}
	if err := os.RemoveAll(u.path(t.name)); err != nil {
		return err
	}
	delete(u.notes, t.name)
	return nil
}
