package directory

import (
	"errors"
	"slices"
	"time"

	"github.com/placer/placer/cluster"
	"github.com/placer/placer/internal/host/room"
	"github.com/placer/placer/placement"
)

const (
	// unheardFor is how long a home assumes that the others have not heard of what it placed.
	unheardFor = 2 * GossipDelay
	// overbooking is the part of a node's capacity that is shared out beyond its room.
	// Without it the shares would shrink for ever, and the node would never fill.
	overbooking = 0.02
	// Homes take turns at objects that are larger than their shares. Only the start of
	// a turn is used, so that the next home has heard of the last one's object.
	turnLength, turnOpen = 750 * time.Millisecond, 250 * time.Millisecond
	// maxTurns bounds the wait. In a larger cluster, several homes have the same turn.
	maxTurns = 4
)

var errOverShare = errors.New("its nodes are nearly full, and other writes are competing for the room")

// shares keeps homes from all counting on the same room. Until the others have heard
// of it, what a home puts on a node may not exceed its share of that node's room.
type shares struct {
	// unheard is what this home has placed that others may not know of, and allowed the most that it may be.
	unheard, allowed bytesByNode
	// published are the parts of unheard that are on their way to the others, oldest first.
	published []publication
	// sole means that there is no other home.
	sole, hasTurn bool
}

type publication struct {
	at    time.Time
	bytes bytesByNode
}

// forget takes some bytes out of unheard.
func (s *shares) forget(placed bytesByNode) {
	for id, bytes := range placed {
		s.unheard[id] -= bytes
	}
}

func (s *shares) publish(placed bytesByNode, now time.Time) {
	if len(placed) > 0 {
		s.published = append(s.published, publication{now, placed})
	}
}

// advance brings the shares up to now. homes is the ranking of [Neighbours.Homes].
func (s *shares) advance(now time.Time, self placement.NodeID, homes [][]placement.NodeID) {
	for len(s.published) > 0 && now.Sub(s.published[0].at) > unheardFor {
		s.forget(s.published[0].bytes)
		s.published = s.published[1:]
	}
	// More homes than turns need not be told apart, so any maxTurns of them will do.
	others := make([]placement.NodeID, 0, maxTurns)
	for _, rank := range homes {
		if len(others) < maxTurns && len(rank) > 0 && rank[0] != self && !slices.Contains(others, rank[0]) {
			others = append(others, rank[0])
		}
	}
	turns, own := int64(maxTurns), int64(self)%maxTurns
	if len(others) < maxTurns {
		turns = int64(len(others) + 1)
		own = int64(len(slices.DeleteFunc(others, func(id placement.NodeID) bool { return id > self })))
	}
	turn, into := now.UnixNano()/int64(turnLength), time.Duration(now.UnixNano()%int64(turnLength))
	s.sole, s.hasTurn = turns == 1, turn%turns == own && into < turnOpen
}

// allow works out the home's share of a node whose load, with all that is unheard, is known.
func (s *shares) allow(m *cluster.Member, known uint64, share float64) {
	left := room.Less(m.Capacity, room.Less(known, *s.unheard.at(m.ID)))
	*s.allowed.at(m.ID) = uint64(share * (float64(left) + overbooking*float64(m.Capacity)))
}

// admit reports whether an object may go to its holders now.
func (s *shares) admit(holders []placement.NodeID, size uint64) bool {
	for _, id := range holders {
		unheard, allowed := s.unheard[id], s.allowed[id]
		if unheard+size > allowed && (size <= allowed || unheard > allowed || !s.hasTurn) {
			return s.sole
		}
	}
	return true
}
