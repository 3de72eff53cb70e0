package rebalance

import (
	"math"

	"github.com/placer/placer/cluster"
	"github.com/placer/placer/internal/directory/record"
	"github.com/placer/placer/internal/host/room"
)

// diskRoom returns how many more bytes of managed objects a plan may give a node. Its
// disk is no limit if it could take all of them.
func (r *Rebalancer) diskRoom(m *cluster.Member, total *record.Tally) uint64 {
	if left := r.Gossip.Room(m, room.Ordinary); left < total.Managed.Bytes {
		return left
	}
	return math.MaxUint64
}

func (r *Rebalancer) diskRooms(view *cluster.View, total *record.Tally) (rooms []uint64) {
	for i := range view.Members {
		rooms = append(rooms, r.diskRoom(&view.Members[i], total))
	}
	return rooms
}

// roomHasChanged reports whether a disk has filled up under the plan's moves, or has
// gained much room that the plan may have lacked.
func (p *activePlan) roomHasChanged(now []uint64) bool {
	for i, before := range p.rooms[:min(len(p.rooms), len(now))] {
		if before > 0 && now[i] == 0 && len(p.Rounds) > 0 || now[i]/2 > before {
			return true
		}
	}
	return false
}
