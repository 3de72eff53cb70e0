package gateway

import (
	"strings"

	"github.com/placer/placer/client"
	"github.com/placer/placer/internal/host/room"
	"github.com/placer/placer/placement"
)

// pruneDue lasts from the deletion of a snapshot until a prune deletes the old index.
// Only this tells a prune's packs from a backup's, since restic's locks are encrypted.
func pruneDue(folder string) client.Blob { return note(folder+notePrefix, "prune due\n") }

// Priority lets restic write on a full cluster what it must write to read and to
// delete. stored reports whether the namespace has a key.
func Priority(namespace placement.Namespace, key string, size uint64, stored func(key string) bool) room.Priority {
	if !IsRepository(namespace) {
		return room.Ordinary
	}
	switch folder, path := splitKey(key); {
	case size <= room.LockBytes && (strings.HasPrefix(path, resticLocks) || strings.HasPrefix(path, notePrefix)):
		return room.Lock
	case strings.HasPrefix(path, resticIndex):
		return room.Index
	case strings.HasPrefix(path, resticData) && stored(pruneDue(folder).Key):
		return room.Repack
	default:
		return room.Ordinary
	}
}

// notePruning keeps pruneDue up to date after a file has been deleted. The delete
// stands if this fails: a prune can do without new packs.
func (g *Gateway) notePruning(x *exchange) {
	switch {
	case strings.HasPrefix(x.path(), resticSnapshots):
		_, _ = g.putNote(x.r.Context(), x.target, pruneDue(x.folder))
	case strings.HasPrefix(x.path(), resticIndex):
		_ = g.deleteNote(x, pruneDue(x.folder))
	}
}
