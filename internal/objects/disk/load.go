package disk

import (
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"slices"
	"strings"
)

// loaded returns once the index is built. After a failure, the next call tries again.
func (s *Store) loaded() error {
	if s.indexed.Load() {
		return nil
	}
	s.turn <- struct{}{}
	defer func() { <-s.turn }()
	if s.indexed.Load() {
		return nil
	}
	if err := s.load(); err != nil {
		s.index, s.lastSegment = newIndex(), 0
		return writeError(err)
	}
	s.indexed.Store(true)
	return nil
}

func (s *Store) load() error {
	if !s.exists.Load() {
		return nil
	}
	l, err := s.checkLabel()
	if err != nil {
		return err
	}
	if cluster := s.Cluster(); l.Cluster != cluster {
		return fmt.Errorf("%s holds the objects of cluster %s, and this node belongs to %s; move it away", s.dir, l.Cluster, cluster)
	}
	// If only the process died, the names of its latest files may not be synced yet.
	if err := syncPath(s.disk, s.dir); err != nil {
		return err
	}
	segments, files, err := s.survey()
	if err != nil {
		return err
	}
	for _, g := range segments {
		if err := s.loadSegment(g, files); err != nil {
			return fmt.Errorf("reading %s: %w", g.base+segmentSuffix, err)
		}
	}
	for number, pointedTo := range files {
		if !pointedTo {
			if err := s.loadFile(number); err != nil {
				return err
			}
		}
	}
	// A later segment may repeat a pointer that seemed dead, and then its file is needed.
	live := make(map[uint64]bool, len(s.index.files))
	for _, number := range s.index.files {
		live[number] = true
	}
	s.index.trash = slices.DeleteFunc(s.index.trash, func(number uint64) bool { return live[number] })
	return nil
}

// survey lists the segments, oldest first, and the large objects' files. It
// removes what a crash left unfinished.
func (s *Store) survey() (segments []*segment, files map[uint64]bool, err error) {
	names, err := s.disk.List(s.dir)
	if err != nil {
		return nil, nil, err
	}
	slices.Sort(names)
	files = map[uint64]bool{}
	for _, name := range names {
		var number uint32
		var salt uint64
		switch filepath.Ext(name) {
		case temporarySuffix:
			_ = s.disk.Remove(s.path(name)) // it only wastes space
		case segmentSuffix:
			_, err := fmt.Sscanf(strings.TrimSuffix(name, segmentSuffix), segmentPattern, &number, &salt)
			if g := s.newSegment(number, salt); err == nil && g.base+segmentSuffix == s.path(name) {
				if number <= s.lastSegment {
					return nil, nil, fmt.Errorf("%s repeats a segment's number, so it is from another store", s.path(name))
				}
				segments, s.lastSegment = append(segments, g), number
			}
		case fileSuffix:
			if _, err := fmt.Sscanf(name, filePattern, &salt); err == nil && s.filePath(salt) == s.path(name) {
				files[salt] = false
			}
		}
	}
	return segments, files, nil
}

func (s *Store) loadSegment(g *segment, files map[uint64]bool) (err error) {
	if g.size, err = s.disk.Size(g.base + segmentSuffix); err != nil {
		return err
	}
	t, scanned, err := s.contents(g)
	if err != nil {
		return err
	}
	if scanned {
		// What was found may be in the page cache only, and is about to be relied on.
		if err := syncPath(s.disk, g.base+segmentSuffix); err != nil {
			return err
		}
		g.table = t
	}
	entries, err := t.entries(g.salt)
	if err != nil {
		return err
	}
	g.sealed, s.index.segments[g.number] = true, g
	for i := range entries {
		e := &entries[i]
		if e.kind == pointer {
			if _, there := files[e.extra]; !there {
				continue
			}
			files[e.extra] = true
		}
		s.index.apply(&e.header, g.number, e.offset)
	}
	return nil
}

// loadFile takes in a file whose pointer was never written, or is lost.
func (s *Store) loadFile(number uint64) error {
	h, err := s.fileHeader(number)
	if errors.Is(err, ErrDamaged) {
		s.Log.Warn("leaving alone a file that does not say what it holds", "path", s.filePath(number), "error", err)
		return nil
	}
	if err != nil {
		return fmt.Errorf("reading %s: %w", s.filePath(number), err)
	}
	if rival := s.index.latest[s.index.idOf(h.Name)]; rival.kind == pointer && rival.position == h.Position {
		// One of the two replaced the other, which was damaged.
		if err := s.verifyFile(h.Name, number); errors.Is(err, ErrDamaged) {
			s.index.trash = append(s.index.trash, number)
			return nil
		} else if err != nil {
			return err
		}
	}
	h.kind, h.extra = pointer, number
	s.index.apply(&h, 0, 0)
	return nil
}

func (s *Store) verifyFile(name Name, number uint64) error {
	f, err := s.disk.Open(s.filePath(number))
	if err != nil {
		return err
	}
	defer release(f)
	c, err := openAt(f, name, place{salt: number})
	if err != nil {
		return err
	}
	return c.Verify(func(int) error { return nil })
}

func (s *Store) fileHeader(number uint64) (header, error) {
	f, err := s.disk.Open(s.filePath(number))
	if err != nil {
		return header{}, readError(err)
	}
	defer release(f)
	data := make([]byte, maxHeaderBytes)
	n, err := f.ReadAt(data, 0)
	if err != nil && !errors.Is(err, io.EOF) {
		return header{}, readError(err)
	}
	return parseHeader(data[:n], place{salt: number})
}
