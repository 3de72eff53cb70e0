package disk

import (
	"hash/maphash"
)

// id stands for a name in memory. With 128 bits and secret seeds, two names
// never share one in practice, and every read still compares the name on disk.
type id [2]uint64

// location is where a key's latest entry is. It holds no pointer, so the
// garbage collector does not look inside the index.
type location struct {
	position uint64
	// segment is 0 for a file that no entry points to.
	segment, offset, length uint32
	kind                    kind
	// expired marks a marker that compaction will leave behind. It counts until
	// then, as it would after a restart.
	expired bool
}

// index is what the entries on disk add up to.
type index struct {
	seeds  [2]maphash.Seed
	latest map[id]location
	// files has the file number of each pointer in latest, and dropped the time of each marker that has not expired.
	files, dropped map[id]uint64
	// shadowed counts a key's dead inline entries and markers that are still on
	// disk. Without its latest marker, they would come back at the next start.
	shadowed map[id]uint32
	segments map[uint32]*segment
	// trash is the numbers of the files that are to be removed.
	trash []uint64
}

func newIndex() index {
	return index{
		seeds:  [2]maphash.Seed{maphash.MakeSeed(), maphash.MakeSeed()},
		latest: map[id]location{}, files: map[id]uint64{}, dropped: map[id]uint64{}, shadowed: map[id]uint32{},
		segments: map[uint32]*segment{},
	}
}

func (x *index) idOf(n Name) id {
	return id{maphash.Comparable(x.seeds[0], n), maphash.Comparable(x.seeds[1], n)}
}

// supersedes reports whether l makes a new entry void. At the same position a
// marker beats an object, and an object replaces an object, as a repair must.
func (l location) supersedes(h *header) bool {
	return l.position > h.Position || l.position == h.Position && l.kind == marker && h.kind != marker
}

// apply takes in an entry that is on disk, and reports whether it now is the
// key's latest. Loading and writing both come here.
func (x *index) apply(h *header, segment uint32, offset int64) bool {
	key := x.idOf(h.Name)
	old, known := x.latest[key]
	if known && old.supersedes(h) {
		x.bury(key, h.kind, h.extra)
		return false
	}
	if known {
		// Compaction repeats a pointer, and its file lives on.
		if old.kind != pointer || h.kind != pointer || x.files[key] != h.extra {
			x.bury(key, old.kind, x.files[key])
		}
		x.remove(key)
	}
	l := location{h.Position, segment, uint32(offset), uint32(h.entryBytes()), h.kind, false}
	x.latest[key] = l
	if segment != 0 {
		x.segments[segment].live += int64(l.length)
	}
	switch h.kind {
	case pointer:
		x.files[key] = h.extra
	case marker:
		x.dropped[key] = h.extra
	}
	return true
}

func (x *index) bury(key id, k kind, fileNumber uint64) {
	switch k {
	case inline, marker:
		x.shadowed[key]++
	case pointer:
		x.trash = append(x.trash, fileNumber)
	}
}

// unshadow notes that one of the entries that shadowed counts has left the disk.
func (x *index) unshadow(key id) {
	if x.shadowed[key] > 1 {
		x.shadowed[key]--
	} else {
		delete(x.shadowed, key)
	}
}

// expire lets compaction reclaim a marker's bytes.
func (x *index) expire(key id) {
	l := x.latest[key]
	x.segments[l.segment].live -= int64(l.length)
	l.expired = true
	x.latest[key] = l
	delete(x.dropped, key)
}

// forget notes that an entry of a segment has left the disk.
func (x *index) forget(e *listed, segment uint32) {
	key := x.idOf(e.Name)
	if l := x.latest[key]; l.segment == segment && int64(l.offset) == e.offset {
		x.remove(key)
	} else if e.kind != pointer {
		x.unshadow(key)
	}
}

func (x *index) remove(key id) {
	if old := x.latest[key]; old.segment != 0 && !old.expired {
		x.segments[old.segment].live -= int64(old.length)
	}
	delete(x.latest, key)
	delete(x.files, key)
	delete(x.dropped, key)
}
