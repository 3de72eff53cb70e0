package disk

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"slices"
	"time"
)

const (
	// markerLife is how long a drop voids late writes. One that is later still
	// leaves a copy that the directory does not know, and nothing worse.
	markerLife    = time.Hour
	sweepInterval = time.Minute
	// moveBytes is how much compaction appends at once, while writers wait.
	moveBytes = 2 << 20
)

// wasteful reports whether over a quarter of a segment is dead entries, or a twentieth on
// a full disk. The active one must also waste enough to be worth ending.
func (s *Store) wasteful(g *segment, full bool) bool {
	dead, tolerated := g.size-g.live, g.size/4
	if full {
		tolerated = g.size / 20
	}
	if !g.sealed {
		return dead > tolerated && dead > s.segmentBytes/64
	}
	return dead > tolerated || g.live == 0
}

// Reclaim gives the space of dropped objects back. It is cheap when there is
// none, and a failure or a crash loses nothing.
func (s *Store) Reclaim(ctx context.Context) error {
	if err := s.loaded(); err != nil {
		return err
	}
	s.reclaiming.Lock()
	defer s.reclaiming.Unlock()
	return writeError(errors.Join(s.reclaim(ctx), s.fillBallast()))
}

func (s *Store) reclaim(ctx context.Context) error {
	if now := s.now(); now.Sub(s.swept).Abs() >= sweepInterval {
		s.swept = now
		s.expireMarkers(now.Add(-markerLife))
	}
	// After the sweep, so that no marker leaves the disk before a file that it hides.
	if err := s.emptyTrash(); err != nil {
		return err
	}
	d, err := s.Room()
	if err != nil {
		return err
	}
	segments := s.segmentsWhere(func(g *segment) bool { return s.wasteful(g, d.Full()) })
	// The emptiest first: on a full disk they make room for the rest.
	s.mu.RLock()
	slices.SortFunc(segments, func(a, b *segment) int { return cmp.Compare(a.live, b.live) })
	s.mu.RUnlock()
	for _, g := range segments {
		if !s.canCompact(g) {
			break
		}
		if err := s.compact(ctx, g); err != nil {
			return err
		}
	}
	if err := s.writeTables(); !errors.Is(writeError(err), ErrFull) { // tables only speed up a start
		return err
	}
	return nil
}

func (s *Store) emptyTrash() error {
	s.mu.RLock()
	trash := s.index.trash
	s.mu.RUnlock()
	if len(trash) == 0 {
		return nil
	}
	for _, number := range trash {
		if err := s.removeIfThere(s.filePath(number)); err != nil {
			return err
		}
	}
	if err := syncPath(s.disk, s.dir); err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.index.trash = s.index.trash[len(trash):]
	return nil
}

// expireMarkers lets compaction leave out the old markers that hide nothing.
func (s *Store) expireMarkers(before time.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for key, when := range s.index.dropped {
		if int64(when) < before.Unix() && s.index.shadowed[key] == 0 {
			s.index.expire(key)
		}
	}
}

// compact appends a segment's live entries anew, and then removes it.
func (s *Store) compact(ctx context.Context, g *segment) error {
	s.turn <- struct{}{}
	if s.active != nil && s.active.segment == g {
		s.seal()
	}
	<-s.turn
	entries, err := s.entriesOf(g)
	if err != nil {
		return err
	}
	for live := s.latestOf(g, entries); len(live) > 0; {
		n := 0
		var bytes int64
		for ; n < len(live) && bytes < moveBytes; n++ {
			bytes += live[n].entryBytes()
		}
		if err := ctx.Err(); err != nil {
			return err
		}
		s.makeRoom(uint64(bytes))
		if err := s.move(g, live[:n]); err != nil {
			return err
		}
		live = live[n:]
	}
	if err := errors.Join(s.removeIfThere(g.base+tableSuffix), s.removeIfThere(g.base+segmentSuffix)); err != nil {
		return err
	}
	if err := syncPath(s.disk, s.dir); err != nil {
		return err
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	for i := range entries {
		s.index.forget(&entries[i], g.number)
	}
	if g.live > 0 { // entries that damage has made unrecognisable
		for key, l := range s.index.latest {
			if l.segment == g.number {
				s.index.remove(key)
			}
		}
	}
	delete(s.index.segments, g.number)
	return nil
}

// move copies blocks with their old CRCs, so that damage can still be detected.
func (s *Store) move(g *segment, live []listed) error {
	blocks := map[int64][]byte{}
	f, err := s.disk.Open(g.base + segmentSuffix)
	if err == nil {
		defer release(f)
	} else if !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	for _, e := range live {
		blocks[e.offset] = make([]byte, e.entryBytes()-e.headerBytes())
		if err == nil && e.kind == inline {
			if _, err := f.ReadAt(blocks[e.offset], e.offset+e.headerBytes()); err != nil && !errors.Is(readError(err), ErrDamaged) {
				return err
			}
		}
	}
	// While this holds the turn, no write comes between the look at the index and the append.
	s.turn <- struct{}{}
	defer func() { <-s.turn }()
	var entries []*entry
	for _, e := range s.latestOf(g, live) {
		entries = append(entries, &entry{header: e.header, blocks: blocks[e.offset]})
	}
	return s.append(entries)
}
