package files

import (
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/placer/placer/client"
	"github.com/placer/placer/hashing"
	"github.com/placer/placer/internal/format"
)

const (
	manifestFormat = 1
	sketchSize     = 1024
	// maxSequence is the largest number that every JSON reader gets exactly.
	maxSequence = 1 << 53
)

// sketchSeed is fixed for ever, so that any two files can be compared. It
// guards no secret: the members are SHA-256 sums already.
var sketchSeed = hashing.Seed{'p', 'l', 'a', 'c', 'e', 'r', ' ', 'f', 'i', 'l', 'e'}

// File is one version of a file, as its manifest describes it.
type File struct {
	Name   string
	Size   uint64
	Chunks uint64
	// Checksum is the SHA-256 of the whole file.
	Checksum client.Checksum
	// Time is when it was put, by the writer's clock.
	Time time.Time
	// Unconfirmed says that the directory could not be asked. The file is whole,
	// but may have been replaced or removed.
	Unconfirmed bool

	// sequence is higher than that of the version which this one replaced.
	sequence uint64
	root     []ref
	depth    int
	sketch   hashing.Sketch
}

// Similarity estimates the Jaccard similarity of two files' sets of chunks.
func (f *File) Similarity(other *File) (hashing.Similarity, error) {
	return f.sketch.Compare(other.sketch)
}

type manifestJSON struct {
	Format   uint64    `json:"format"`
	Name     string    `json:"name"`
	Sequence uint64    `json:"sequence"`
	Time     time.Time `json:"time"`
	Size     uint64    `json:"size"`
	Chunks   uint64    `json:"chunks"`
	SHA256   string    `json:"sha256"`
	Depth    int       `json:"depth"`
	Root     []byte    `json:"root,omitempty"`
	Sketch   []byte    `json:"sketch"`
}

func (f *File) encode() ([]byte, error) {
	sketch, err := f.sketch.MarshalBinary()
	if err != nil {
		return nil, err
	}
	return json.Marshal(manifestJSON{
		manifestFormat, f.Name, f.sequence, f.Time, f.Size, f.Chunks, f.Checksum.String(), f.depth, appendRefs(nil, f.root), sketch,
	})
}

func decodeManifest(name string, data []byte) (*File, error) {
	what := fmt.Sprintf("the manifest of %q", name)
	var m manifestJSON
	if err := decodeJSON(what, data, manifestFormat, &m); err != nil {
		return nil, err
	}
	root, err := parseRefs(what, m.Root)
	if err != nil {
		return nil, err
	}
	f := &File{Name: m.Name, Size: m.Size, Chunks: m.Chunks, Time: m.Time.UTC(), sequence: m.Sequence, root: root, depth: m.Depth}
	sum, err := hex.DecodeString(m.SHA256)
	switch {
	case m.Name != name:
		return nil, damaged("%s describes %q", what, m.Name)
	case err != nil || len(sum) != len(f.Checksum):
		return nil, damaged("%s has no SHA-256", what)
	case m.Sequence > maxSequence || m.Depth < 0 || m.Depth > maxDepth:
		return nil, damaged("%s has sequence %d and depth %d", what, m.Sequence, m.Depth)
	case uint64(len(root)) != min(m.Size, 1) || m.Chunks > m.Size || m.Chunks < uint64(len(root)):
		return nil, damaged("%s has %d roots for %d bytes in %d chunks", what, len(root), m.Size, m.Chunks)
	}
	copy(f.Checksum[:], sum)
	if err := f.sketch.UnmarshalBinary(m.Sketch); err != nil {
		return nil, damaged("%s: %v", what, err)
	}
	return f, nil
}

// decodeJSON fails with format.ErrNewer or ErrDamaged.
func decodeJSON(what string, data []byte, newest uint64, into any) error {
	err := format.DecodeJSON(what, data, newest, into)
	if err == nil || errors.Is(err, format.ErrNewer) {
		return err
	}
	return damaged("%v", err)
}
