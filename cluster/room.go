package cluster

import (
	"math"

	"github.com/placer/placer/internal/host/room"
)

// newsSends is how many times a node tells everybody that its disk has room again.
const newsSends = 5

// Disk returns what a member last said of the disk that has its data dir.
func (g *Gossip) Disk(m *Member) (_ room.Disk, known bool) {
	g.loads.mu.Lock()
	defer g.loads.mu.Unlock()
	d := g.loads.disks[m.ID]
	return d.own, d.measured
}

// Room returns how many more bytes of managed objects a member's disk takes. It
// is no limit if the member has not said, since the disk refuses what does not fit.
func (g *Gossip) Room(m *Member, priority room.Priority) uint64 {
	if d, known := g.Disk(m); known {
		return d.Room[priority]
	}
	return math.MaxUint64
}

// setOwnDisk adds the figures of the data dir's disk to this node's report, and publishes that.
func (g *Gossip) setOwnDisk(d disk) {
	if g.measureDisk != nil {
		var err error
		d.own, err = g.measureDisk()
		d.measured = err == nil
	}
	was, known := g.Disk(&Member{ID: d.node})
	wasFull, full := known && was.Full(), d.measured && d.own.Full()
	g.loads.setDisk(d)
	if full != wasFull {
		g.news.Store(newsSends)
	} else if full {
		g.news.CompareAndSwap(0, 1) // for nodes that have started since
	}
	switch {
	case !d.own.InUse || full == (wasFull && was.InUse):
	case full:
		g.log.Warn("the data dir's disk is full, so this node takes no more managed objects")
	default:
		g.log.Info("the data dir's disk has room again")
	}
}
