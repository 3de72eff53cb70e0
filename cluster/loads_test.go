package cluster

import (
	"bytes"
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/placer/placer/internal/format"
	"github.com/placer/placer/placement"
)

func everything(l *loads, self placement.NodeID) []byte {
	message, _ := l.encode(self, func(placement.Partition, *bool) bool { return true })
	return message
}

func TestMergingIgnoresOrderAndRepeats(t *testing.T) {
	for seed := range uint64(20) {
		random := rand.New(rand.NewPCG(seed, 0))
		sender, receiver := newLoads(4, nil), newLoads(4, nil)
		var messages [][]byte
		var latest [4][5]uint64
		for position := range uint64(30) {
			p, sizes := random.IntN(4), make([]uint64, random.IntN(6))
			latest[p] = [5]uint64{}
			for id := range sizes {
				sizes[id] = random.Uint64N(1 << 50)
			}
			copy(latest[p][:], sizes)
			sender.merge(tally{placement.Partition(p), position + 1, sizes}, true)
			messages = append(messages, everything(sender, 0), everything(sender, 0))
		}
		for _, i := range random.Perm(len(messages)) {
			must(t, receiver.receive(messages[i]))
		}
		for id := range placement.NodeID(5) {
			if got, want := receiver.recorded(id), latest[0][id]+latest[1][id]+latest[2][id]+latest[3][id]; got != want {
				t.Fatalf("seed %d: node %d has %d bytes, want %d", seed, id, got, want)
			}
		}
		if !slices.Equal(receiver.positions(), sender.positions()) {
			t.Fatalf("seed %d: positions %v, want %v", seed, receiver.positions(), sender.positions())
		}
	}
}

func TestForeignBytes(t *testing.T) {
	l, m := newLoads(1, nil), &Member{ID: 1, Capacity: 100}
	l.merge(tally{0, 1, []uint64{0, 30}}, false)
	for free, want := range map[uint64]uint64{0: 70, 50: 20, 70: 0, 500: 0, math.MaxUint64: 0} {
		l.setDisk(disk{node: 1, free: free, state: diskPresent})
		if _, foreign, _ := l.of(m); foreign != want {
			t.Errorf("with %d free, %d bytes are foreign, want %d", free, foreign, want)
		}
	}
}

// sample says that node 2 has 300 bytes free, and that at position 5 of
// partition 1, node 1 has 7 bytes.
const sample = "\x01" + "\x02\xac\x02\x01" + "\x01\x05\x02\x00\x07"

func TestGoldenGossip(t *testing.T) {
	l := newLoads(2, nil)
	must(t, l.receive([]byte(sample)))
	if l.recorded(1) != 7 || l.disks[2].free != 300 || l.positions()[1] != 5 || string(everything(l, 2)) != sample {
		t.Errorf("read as %+v", l)
	}
	wantError(t, l.receive([]byte("\x02reshaped")), format.ErrNewer, "a gossip message has format version 2")
}

func FuzzGossip(f *testing.F) {
	for n := range len(sample) + 1 {
		f.Add([]byte(sample[:n]))
	}
	f.Add([]byte(sample + "\x00\x09\xff\xff\xff\xff\x0f"))     // a good tally, then a huge count
	f.Add([]byte(sample + "\xff\xff\xff\xff\x0f\x01\x01\x01")) // no such partition
	f.Add([]byte("\x01\x01\x00\x09"))                          // no such disk state
	f.Fuzz(func(t *testing.T, message []byte) {
		l := newLoads(2, nil)
		empty := everything(l, 0)
		if l.receive(message) != nil {
			if !bytes.Equal(everything(l, 0), empty) || len(l.disks) > 0 {
				t.Fatal("part of a malformed message was merged")
			}
			return
		}
		total, echo := slices.Clone(l.total), everything(l, 0)
		must(t, l.receive(message))
		must(t, l.receive(echo))
		if !slices.Equal(l.total, total) || !bytes.Equal(everything(l, 0), echo) {
			t.Fatal("hearing it again changed the loads")
		}
	})
}
