package cluster

import (
	"encoding/binary"
	"slices"
	"sync"

	"github.com/placer/placer/internal/format"
	"github.com/placer/placer/internal/format/varint"
	"github.com/placer/placer/internal/host/room"
	"github.com/placer/placer/placement"
)

const gossipFormat = 1

// tally is one partition's bytes on each node, as of a log position. Of two
// tallies the later wins, so merging counts nothing twice.
type tally struct {
	partition placement.Partition
	position  uint64
	bytes     []uint64 // by node ID
}

// diskState says whether a node watches a disk. Nodes send the numbers to each other.
type diskState uint64

const (
	diskUnwatched diskState = iota
	diskPresent
	diskMissing
)

// ownDiskFollows is added to the state in a message that has the figures of the data dir's disk.
const ownDiskFollows = 4

// disk is what a node sees of the disk it watches, and of its own.
type disk struct {
	node  placement.NodeID
	free  uint64
	state diskState
	// recorded is the node's recorded bytes when the figure came. It is not sent.
	recorded uint64
	// own is the data dir's disk, if that has been measured.
	own      room.Disk
	measured bool
}

func (d disk) append(message []byte) []byte {
	fields := []uint64{uint64(d.node), d.free, uint64(d.state)}
	if d.measured {
		var inUse uint64
		if d.own.InUse {
			inUse = 1
		}
		fields[2] += ownDiskFollows
		fields = append(append(fields, inUse), d.own.Room[:]...)
	}
	for _, v := range fields {
		message = binary.AppendUvarint(message, v)
	}
	return message
}

func readDisk(r *varint.Reader) disk {
	d := disk{node: placement.NodeID(r.Uint32()), free: r.Uint64(), state: diskState(r.Uint64())}
	if d.state >= ownDiskFollows {
		d.state, d.measured, d.own.InUse = d.state-ownDiskFollows, true, r.Uint64() != 0
		for i := range d.own.Room {
			d.own.Room[i] = r.Uint64()
		}
	}
	if d.state > diskMissing {
		r.Fail()
	}
	return d
}

// loads is the gossiped state.
type loads struct {
	mu      sync.Mutex
	tallies []tally
	// unsent marks the tallies that this node has advanced and not yet sent.
	unsent []bool
	// seen is the highest position of each partition, also from before a restart.
	seen  []uint64
	total []uint64 // by node ID
	disks map[placement.NodeID]disk
}

func newLoads(partitions int, seen []uint64) *loads {
	l := &loads{
		tallies: make([]tally, partitions), unsent: make([]bool, partitions), seen: make([]uint64, partitions),
		disks: map[placement.NodeID]disk{},
	}
	copy(l.seen, seen)
	return l
}

func (l *loads) merge(t tally, own bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if t.partition < 0 || int(t.partition) >= len(l.tallies) {
		return
	}
	old := &l.tallies[t.partition]
	if own {
		l.unsent[t.partition] = true
	}
	if t.position <= old.position {
		return
	}
	if missing := len(t.bytes) - len(l.total); missing > 0 {
		l.total = append(l.total, make([]uint64, missing)...)
	}
	for id, bytes := range old.bytes {
		l.total[id] -= bytes
	}
	for id, bytes := range t.bytes {
		l.total[id] += bytes
	}
	*old = tally{t.partition, t.position, append(old.bytes[:0], t.bytes...)}
	l.seen[t.partition] = max(l.seen[t.partition], t.position)
}

func (l *loads) setDisk(d disk) {
	l.mu.Lock()
	defer l.mu.Unlock()
	d.recorded = l.recorded(d.node)
	l.disks[d.node] = d
}

func (l *loads) recorded(id placement.NodeID) uint64 {
	if uint64(id) >= uint64(len(l.total)) {
		return 0
	}
	return l.total[id]
}

// of returns a member's recorded and foreign bytes. Foreign bytes are the part
// of its capacity that is neither recorded nor free, so a capacity smaller than
// the disk is not charged for what lies outside it.
func (l *loads) of(m *Member) (recorded, foreign uint64, diskGone bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	d := l.disks[m.ID]
	if d.state == diskPresent && m.Capacity > d.free && m.Capacity-d.free > d.recorded {
		foreign = m.Capacity - d.free - d.recorded
	}
	return l.recorded(m.ID), foreign, d.state == diskMissing
}

func (l *loads) positions() []uint64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Clone(l.seen)
}

// encode returns a message with self's disk, once it has looked at it, and the
// tallies that include picks, and how many tallies that is.
func (l *loads) encode(self placement.NodeID, include func(p placement.Partition, unsent *bool) bool) (message []byte, tallies int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	message = l.disks[self].append(binary.AppendUvarint(nil, gossipFormat))
	for p, t := range l.tallies {
		if !include(placement.Partition(p), &l.unsent[p]) || t.position == 0 {
			continue
		}
		tallies++
		for _, v := range append([]uint64{uint64(p), t.position, uint64(len(t.bytes))}, t.bytes...) {
			message = binary.AppendUvarint(message, v)
		}
	}
	return message, tallies
}

// receive merges a message, or none of it if it is malformed.
func (l *loads) receive(message []byte) error {
	r := varint.NewReader(message)
	if err := format.Check("a gossip message", r.Uint64(), gossipFormat); err != nil {
		return err
	}
	d := readDisk(&r)
	var tallies []tally
	for len(r.Rest()) > 0 {
		t := tally{partition: placement.Partition(r.Uint32()), position: r.Uint64()}
		t.bytes = make([]uint64, r.Count())
		for id := range t.bytes {
			t.bytes[id] = r.Uint64()
		}
		tallies = append(tallies, t)
	}
	if err := r.Err(); err != nil {
		return err
	}
	for _, t := range tallies {
		l.merge(t, false)
	}
	if d.node != 0 {
		l.setDisk(d)
	}
	return nil
}
