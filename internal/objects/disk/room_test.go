package disk

import (
	"errors"
	"io"
	"testing"

	"github.com/placer/placer/internal/host/room"
)

func TestConcurrentWritesDoNotCountOnTheSameRoom(t *testing.T) {
	d := newDisk()
	s, first, second := open(d), object("first", 1, 2<<20), object("second", 2, 2<<20)
	d.free = headroom + 3<<20
	body, w := io.Pipe()
	done := make(chan error)
	go func() { done <- s.Write(first.Info, body, room.Ordinary) }()
	must(w.Write(first.Data[:1]))
	if err := write(s, second); !errors.Is(err, ErrFull) {
		t.Errorf("beside a write that is under way: %v", err)
	}
	w.CloseWithError(io.ErrClosedPipe)
	if err := <-done; !errors.Is(err, io.ErrClosedPipe) {
		t.Errorf("the broken write: %v", err)
	}
	check(t, write(s, second))
}

func TestOnlyLocksUseTheRoomOfEtcd(t *testing.T) {
	d := newDisk()
	s := open(d)
	s.KeepFree = func() uint64 { return 1 << 30 }
	for free, lowest := range map[uint64]room.Priority{
		1<<30 + headroom + 2<<20: room.Ordinary, 1<<30 + headroom: room.Repack, 1<<30 + headroom/2: room.Index, 1 << 30: room.Lock, 0: room.Priorities,
	} {
		d.free = free
		for priority := range room.Priority(room.Priorities) {
			_, err := s.Put([]Object{object("k", 1, 100)}, priority)
			if refused := errors.Is(err, ErrFull); refused != (priority < lowest) || !refused && err != nil {
				t.Errorf("with %d bytes free, at priority %d: %v", free, priority, err)
			}
		}
	}
}

func TestACompactionThatCannotEndDoesNotBegin(t *testing.T) {
	d := newDisk()
	s, kept := open(d), object("kept", 1, 20_000)
	check(t, errors.Join(put(s, kept, object("dead", 1, 20_000)), drop(s, "dead", 2)))
	for _, free := range []uint64{10_000, 30_000} {
		d.free = free
		check(t, errors.Join(s.Reclaim(t.Context()), holds(s, kept)))
		if compacted := d.used() < 30_000; compacted != (free > kept.Size) {
			t.Errorf("with %d bytes free, %d are used", free, d.used())
		}
	}
}
