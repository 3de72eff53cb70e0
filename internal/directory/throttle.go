package directory

import (
	"fmt"
	"sync"
	"time"

	"github.com/placer/placer/internal/units"
	"github.com/placer/placer/placement"
)

// A delete makes etcd fuller until its log has a new checkpoint and etcd compacts. Once
// new records have stopped, deletes are slowed so that those two can keep up.
// They never stop, since they are the way out.
const (
	// deleteRoomPercent is above where new records stop. It leaves room for a
	// checkpoint, without which nothing would ever be reclaimed.
	deleteRoomPercent = 8
	// Deletes would take this long to fill what is left of their room.
	deleteHorizon = 30 * time.Second
	// leastDeleteRate is in bytes a second, for each node.
	leastDeleteRate = 32 << 10
	// tombstoneBytes is about what a deleted record takes besides its key.
	tombstoneBytes = 32

	deleteBurst = time.Second
	// longestDeleteDebt lets a client's next call through within its time-out.
	longestDeleteDebt = 5 * time.Second
)

// deleteThrottle is a token bucket that may go into debt, so a call of any size fits.
type deleteThrottle struct {
	mu sync.Mutex
	// paidAt is when the deletes so far are paid for.
	paidAt time.Time
}

func (p *deleteThrottle) take(now time.Time, cost time.Duration) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	debt := max(0, p.paidAt.Sub(now))
	if debt > deleteBurst {
		return false
	}
	p.paidAt = now.Add(min(debt+cost, longestDeleteDebt))
	return true
}

// ThrottleDelete says whether a delete must wait. It is for the node that takes a
// user's call, since only that one can vouch that no part of it was applied.
func (h *Home) ThrottleDelete(request *Request) error {
	used, quota := h.space.used.Load(), h.space.quota.Load()
	if quota == 0 || h.Headroom() > 0 {
		return nil
	}
	bytes, nodes := 0, 0
	for i := range request.Items {
		bytes += len(request.Items[i].Key.Binary()) + tombstoneBytes
	}
	members := h.Registry.View().Members
	for i := range members {
		if members[i].State != placement.Removed {
			nodes++
		}
	}
	ceiling := quota / 100 * (h.space.limit() + deleteRoomPercent)
	rate := max(leastDeleteRate, float64(ceiling-min(ceiling, used))/deleteHorizon.Seconds()/float64(max(nodes, 1)))
	if h.deletes.take(h.Now(), time.Duration(float64(bytes)/rate*float64(time.Second))) {
		return nil
	}
	return fmt.Errorf("etcd holds %s of its %s quota, so deletes are slowed until it has reclaimed their space; try again shortly",
		units.FormatSize(used), units.FormatSize(quota))
}
