package gateway

import (
	"strings"

	"github.com/placer/placer/internal/host/room"
	"github.com/placer/placer/placement"
)

// pruneDue lasts from the deletion of a snapshot until a prune deletes the old index.
// Only this tells a prune's packs from a backup's, since restic's locks are encrypted.
var pruneDue = note(notePrefix, "prune due\n")

// Priority lets restic write on a full cluster what it must write to read and to
// delete. stored reports whether the namespace has a key.
func Priority(namespace placement.Namespace, key string, size uint64, stored func(key string) bool) room.Priority {
	switch {
	case !IsRepository(namespace):
		return room.Ordinary
	case size <= room.LockBytes && (strings.HasPrefix(key, resticLocks) || strings.HasPrefix(key, notePrefix)):
		return room.Lock
	case strings.HasPrefix(key, resticIndex):
		return room.Index
	case strings.HasPrefix(key, resticData) && stored(pruneDue.Key):
		return room.Repack
	default:
		return room.Ordinary
	}
}

// notePruning keeps pruneDue up to date after a file has been deleted. The delete
// stands if this fails: a prune can do without new packs.
func (g *Gateway) notePruning(x *exchange) {
	switch {
	case strings.HasPrefix(x.key, resticSnapshots):
		_, _ = g.putNote(x.r.Context(), x.target, pruneDue)
	case strings.HasPrefix(x.key, resticIndex):
		_ = g.deleteNote(x, pruneDue)
	}
}
