package disk

import (
	"errors"
	"testing"
	"time"
)

// A repair writes at the object's generation, which may be below an old drop's position.
func TestAnExpiredMarkerNeverUndoesAnAcknowledgedWrite(t *testing.T) {
	for _, again := range []bool{false, true} {
		d, now := newDisk(), &clock{time.Unix(1e9, 0)}
		s := must(Open(configFor(d, now)))
		// The ballast keeps the first marker's segment from being compacted.
		check(t, errors.Join(drop(s, "k", 5), put(s, object("ballast", 1, 200_000)), s.Close()))
		if s = must(Open(configFor(d, now))); again {
			check(t, errors.Join(drop(s, "k", 6), s.Close()))
			s = must(Open(configFor(d, now)))
		}
		now.Time = now.Add(2 * markerLife)
		check(t, s.Reclaim(t.Context()))
		late := object("k", 3, 10)
		if err := put(s, late); !errors.Is(err, ErrSuperseded) {
			if err := errors.Join(err, holds(open(d), late)); err != nil {
				t.Errorf("dropped twice is %t, and after a restart: %v", again, err)
			}
		}
	}
}

func TestAMarkerOutlivesTheFileThatItHides(t *testing.T) {
	d, start := newDisk(), time.Unix(1e9, 0)
	config, o := configFor(d, nil), object("k", 1, large)
	now := func() time.Time { return start }
	config.now = func() time.Time { return now() }
	s := must(Open(config))
	check(t, write(s, o))
	// The drop comes as Reclaim reads the clock, which then steps ahead.
	now = func() time.Time {
		now = func() time.Time { return start }
		check(t, drop(s, "k", 2))
		s.seal()
		return start.Add(2 * markerLife)
	}
	check(t, s.Reclaim(t.Context()))
	if _, err := open(d).Open(o.Name); !errors.Is(err, ErrMissing) {
		t.Errorf("the object came back: %v", err)
	}
}
