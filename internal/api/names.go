package api

import (
	"github.com/placer/placer/cluster"
	"github.com/placer/placer/internal/directory"
	"github.com/placer/placer/placement"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

var statuses = [...]placerv1.Status{
	directory.Missing:     placerv1.Status_STATUS_MISSING,
	directory.Pending:     placerv1.Status_STATUS_PENDING,
	directory.Reserved:    placerv1.Status_STATUS_RESERVED,
	directory.Exists:      placerv1.Status_STATUS_EXISTS,
	directory.Conflict:    placerv1.Status_STATUS_CONFLICT,
	directory.Placed:      placerv1.Status_STATUS_PLACED,
	directory.Committed:   placerv1.Status_STATUS_COMMITTED,
	directory.Stale:       placerv1.Status_STATUS_STALE,
	directory.Deleted:     placerv1.Status_STATUS_DELETED,
	directory.Used:        placerv1.Status_STATUS_USED,
	directory.Imported:    placerv1.Status_STATUS_IMPORTED,
	directory.Forgotten:   placerv1.Status_STATUS_FORGOTTEN,
	directory.Full:        placerv1.Status_STATUS_FULL,
	directory.Unavailable: placerv1.Status_STATUS_UNAVAILABLE,
}

var states = [...]placerv1.State{
	directory.Missing: placerv1.State_STATE_MISSING,
	directory.Stored:  placerv1.State_STATE_STORED,
	directory.Pending: placerv1.State_STATE_PENDING,
	directory.Lost:    placerv1.State_STATE_LOST,
}

// translate gives the zero value for a status that only a later release knows.
func translate[T any](table []T, s directory.Status) (public T) {
	if int(s) < len(table) {
		public = table[s]
	}
	return public
}

// namer turns node IDs into names and store addresses, for one answer.
type namer struct {
	view *cluster.View
	// away has the nodes to list last. It is nil if the order must not depend on liveness.
	away map[placement.NodeID]bool
	// block is cut into the answer's many short lists.
	block     []string
	blockSize int
}

func (b *Backend) liveFirst(view *cluster.View) *namer {
	n := &namer{view: view, away: map[placement.NodeID]bool{}}
	for i := range view.Members {
		if m := &view.Members[i]; !b.Gossip.Load(m).Alive {
			n.away[m.ID] = true
		}
	}
	return n
}

func (n *namer) holders(ids []placement.NodeID) (names, addrs []string) {
	count := len(ids)
	if len(n.block) < 2*count {
		n.blockSize = max(2*count, min(4*n.blockSize, 512))
		n.block = make([]string, n.blockSize)
	}
	names, addrs, n.block = n.block[:0:count], n.block[count:count:2*count], n.block[2*count:]
	for _, away := range [...]bool{false, true} {
		for _, id := range ids {
			if n.away[id] != away {
				continue
			}
			if member := n.view.Member(id); member != nil {
				names, addrs = append(names, member.Name), append(addrs, member.StoreAddr)
			}
		}
	}
	return names, addrs
}

// messages allocates n messages in two blocks instead of n.
func messages[T any](n int) []*T {
	block, pointers := make([]T, n), make([]*T, n)
	for i := range block {
		pointers[i] = &block[i]
	}
	return pointers
}
