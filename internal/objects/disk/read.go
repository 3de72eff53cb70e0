package disk

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"iter"
	"slices"

	"github.com/placer/placer/internal/rpc/buffers"
)

// Copy is an open object. It stays readable if it is dropped or moved meanwhile.
type Copy struct {
	Info
	file file
	// blocks is the offset of its first block in the file.
	blocks int64
}

// Open opens a key's copy. The caller must close it.
func (s *Store) Open(name Name) (*Copy, error) {
	if err := s.loaded(); err != nil {
		return nil, err
	}
	for tried := ""; ; {
		path, at := s.find(name)
		if path == "" {
			return nil, ErrMissing
		}
		f, err := s.disk.Open(path)
		if errors.Is(err, fs.ErrNotExist) && path != tried {
			tried = path // compaction or a drop may just have removed it
			continue
		}
		if err != nil {
			return nil, readError(err)
		}
		c, err := openAt(f, name, at)
		if err != nil {
			release(f)
		}
		return c, err
	}
}

// find returns no path if there is no such object.
func (s *Store) find(name Name) (path string, at place) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	key := s.index.idOf(name)
	switch l := s.index.latest[key]; l.kind {
	case inline:
		g := s.index.segments[l.segment]
		return g.base + segmentSuffix, place{g.salt, int64(l.offset)}
	case pointer:
		return s.filePath(s.index.files[key]), place{salt: s.index.files[key]}
	default:
		return "", at
	}
}

func openAt(f file, name Name, at place) (*Copy, error) {
	data := make([]byte, name.headerBytes())
	if n, err := f.ReadAt(data, at.offset); n < len(data) {
		return nil, readError(err)
	}
	h, err := parseHeader(data, at)
	if err != nil {
		return nil, err
	}
	if h.Name != name || h.kind != inline {
		return nil, fmt.Errorf("%w: another entry is in its place", ErrDamaged)
	}
	return &Copy{h.Info, f, at.offset + h.headerBytes()}, nil
}

// Position returns the position of a key's latest write or drop, or 0. It does
// not touch the disk.
func (s *Store) Position(name Name) (position uint64, held bool, err error) {
	if err := s.loaded(); err != nil {
		return 0, false, err
	}
	s.mu.RLock()
	defer s.mu.RUnlock()
	l := s.index.latest[s.index.idOf(name)]
	return l.position, l.kind == inline || l.kind == pointer, nil
}

// Read returns a range, cut to the object's end, after checking every block that it touches.
func (c *Copy) Read(offset, length uint64) ([]byte, error) {
	if offset >= c.Size || length == 0 {
		return nil, nil
	}
	length = min(length, c.Size-offset)
	first := offset / blockBytes
	start, end := first*blockBytes, min((offset+length+blockBytes-1)/blockBytes*blockBytes, c.Size)
	stored := buffers.Take(int(storedBytes(end - start)))
	if n, err := c.file.ReadAt(stored, c.blocks+storedBytes(start)); n < len(stored) {
		return nil, readError(err)
	}
	data, err := c.decodeBlocks(first, stored)
	if err != nil {
		return nil, err
	}
	return data[offset-start:][:length], nil
}

// Verify reads the whole copy and checks its SHA-256 as well. pace is told of
// each part before it is read, and may wait or give up.
func (c *Copy) Verify(pace func(bytes int) error) error {
	hash := sha256.New()
	for offset := uint64(0); offset < c.Size; offset += bufferBytes {
		if err := pace(int(min(bufferBytes, c.Size-offset))); err != nil {
			return err
		}
		data, err := c.Read(offset, bufferBytes)
		if err != nil {
			return err
		}
		hash.Write(data)
		buffers.Give(data)
	}
	if Checksum(hash.Sum(nil)) != c.Checksum {
		return fmt.Errorf("%w: it does not match its SHA-256", ErrDamaged)
	}
	return nil
}

// Close ends the use of the copy.
func (c *Copy) Close() { release(c.file) }

// Walk yields the store's objects in runs, in their order on disk. It yields
// each that is there all along at least once. An error is the last thing yielded.
func (s *Store) Walk() iter.Seq2[[]Info, error] {
	return func(yield func([]Info, error) bool) {
		if err := s.loaded(); err != nil {
			yield(nil, err)
			return
		}
		if infos := s.strayFiles(); len(infos) > 0 && !yield(infos, nil) {
			return
		}
		// Compaction moves entries to later segments only, so the walk follows it.
		// New writes are no reason to go on.
		for done, again := uint32(0), true; again; {
			again = false
			segments := s.segmentsWhere(func(g *segment) bool { return g.number > done })
			slices.SortFunc(segments, func(a, b *segment) int { return cmp.Compare(a.number, b.number) })
			for _, g := range segments {
				infos, moved, err := s.objectsIn(g)
				done, again = g.number, again || moved
				if err != nil {
					yield(nil, err)
					return
				}
				for run := range slices.Chunk(infos, 1024) {
					if !yield(run, nil) {
						return
					}
				}
			}
		}
	}
}

// objectsIn reports moved if the segment was compacted away.
func (s *Store) objectsIn(g *segment) (infos []Info, moved bool, err error) {
	s.reclaiming.Lock()
	defer s.reclaiming.Unlock()
	s.mu.RLock()
	moved = s.index.segments[g.number] == nil
	s.mu.RUnlock()
	if moved {
		return nil, true, nil
	}
	entries, err := s.entriesOf(g)
	for _, e := range s.latestOf(g, entries) {
		if e.kind != marker {
			infos = append(infos, e.Info)
		}
	}
	return infos, false, err
}

// strayFiles describes the large objects that no segment lists.
func (s *Store) strayFiles() (infos []Info) {
	var numbers []uint64
	s.mu.RLock()
	for key, number := range s.index.files {
		if s.index.latest[key].segment == 0 {
			numbers = append(numbers, number)
		}
	}
	s.mu.RUnlock()
	for _, number := range numbers {
		if h, err := s.fileHeader(number); err == nil {
			infos = append(infos, h.Info)
		}
	}
	return infos
}

// entriesOf finds none in a segment that somebody has removed.
func (s *Store) entriesOf(g *segment) ([]listed, error) {
	t, _, err := s.contents(g)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	return t.entries(g.salt)
}

// latestOf returns those of a segment's entries that are their key's latest, less expired markers.
func (s *Store) latestOf(g *segment, entries []listed) (latest []listed) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	for _, e := range entries {
		if l := s.index.latest[s.index.idOf(e.Name)]; l.segment == g.number && int64(l.offset) == e.offset && !l.expired {
			latest = append(latest, e)
		}
	}
	return latest
}
