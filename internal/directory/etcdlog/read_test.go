package etcdlog

import (
	"encoding/binary"
	"errors"
	"hash/crc32"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/placer/placer/internal/format"
	"github.com/placer/placer/internal/test/etcdtest"
)

func TestReadCrossesPages(t *testing.T) {
	l := newTestLog(t, etcdtest.Start(t, 0))
	l.checkWhole()
	l.grow(2*partsPerPage+1, 1)
	l.rewrite()
	l.grow(segmentsPerPage+2, 1)
	l.grow(2, 3*positionsPerPage)
	l.grow(1, 1<<44) // a new era
	l.checkWhole()
}

func TestReadCatchesUp(t *testing.T) {
	l := newTestLog(t, etcdtest.Start(t, 0))
	var sink lines
	var at Mark
	catchUp := func(when string, wantResets int) {
		t.Helper()
		var err error
		if at, _, err = l.Read(t.Context(), at, &sink); err != nil || at != l.head || !slices.Equal(sink.bodies, l.bodies) || sink.resets != wantResets {
			t.Fatalf("%s: %+v, error %v; want %q after %d resets", when, sink, err, l.bodies, wantResets)
		}
	}
	l.grow(2, 1)
	catchUp("at first", 1)
	catchUp("with nothing new", 1)
	l.grow(2, 5)
	catchUp("after appends", 1)
	l.rewrite()
	l.grow(1, 1)
	catchUp("after a rewrite at its own mark", 1)
	l.grow(1, 1)
	l.rewrite()
	catchUp("after a rewrite past its mark", 2)
}

func TestReadNoticesARestoredLog(t *testing.T) {
	l := newTestLog(t, etcdtest.Start(t, 0))
	l.grow(2, 1)
	backup, backupHead := l.etcd.Dump(l.prefix), l.head
	l.grow(2, 1)
	remembered := l.head
	l.etcd.Restore(l.prefix, backup)
	l.head = backupHead
	for range 4 { // behind, level with and ahead of the remembered position
		if _, _, err := l.Read(t.Context(), remembered, new(lines)); !errors.Is(err, ErrDiverged) {
			t.Errorf("with the head at %d: %v", l.head.Position, err)
		}
		if l.try(remembered, NewMark(9), "late") {
			t.Fatalf("with the head at %d, a mark from before the restore could append", l.head.Position)
		}
		if err := l.Checkpoint(t.Context(), remembered, l.parts()); !errors.Is(err, ErrOvertaken) {
			t.Fatalf("with the head at %d, a rewrite from before the restore: %v", l.head.Position, err)
		}
		l.grow(1, 1)
	}
}

func TestReadDuringRewriteAndCompaction(t *testing.T) {
	etcd := etcdtest.Start(t, 0)
	reader := etcd.Another()
	for step, reached := 0, true; reached; step++ {
		l := newTestLog(t, etcd)
		l.grow(partsPerPage+1, 1)
		l.rewrite()
		l.grow(2, positionsPerPage)
		least := len(l.bodies)
		reached = false
		reader.Intercept(beforeRequest(step, func() {
			reached = true
			l.grow(1, 1)
			l.rewrite()
			l.grow(1, 1)
			etcd.CompactNow()
		}))
		var sink lines
		_, _, err := l.through(reader).Read(t.Context(), Mark{}, &sink)
		if n := len(sink.bodies); err != nil || n < least || !slices.Equal(sink.bodies, l.bodies[:n]) {
			t.Fatalf("rewritten before request %d: read %q, error %v", step, sink.bodies, err)
		}
		if !reached && step < 5 {
			t.Fatalf("a read took only %d requests, so the test misses its pages", step)
		}
	}
}

func TestReadResumesAfterAnError(t *testing.T) {
	l := newTestLog(t, etcdtest.Start(t, 0))
	l.grow(partsPerPage+1, 1)
	l.rewrite()
	l.grow(2, positionsPerPage)
	for step := range 5 {
		requests := 0
		l.etcd.Intercept(func(_ etcdtest.Request, send func() error) error {
			if requests++; requests == step+1 {
				return errCrash
			}
			return send()
		})
		var sink lines
		at, _, err := l.Read(t.Context(), Mark{}, &sink)
		if !errors.Is(err, errCrash) || errors.Is(err, ErrDamaged) {
			t.Fatalf("request %d failed, and Read says: %v", step, err)
		}
		if _, _, err := l.Read(t.Context(), at, &sink); err != nil || !slices.Equal(sink.bodies, l.bodies) {
			t.Fatalf("resumed after request %d: %q, %v", step, sink.bodies, err)
		}
	}
}

// withVersion returns a value with another format version and a right checksum.
func withVersion(value string, version byte) string {
	sealed := append([]byte{version}, value[1:len(value)-crc32.Size]...)
	return string(binary.LittleEndian.AppendUint32(sealed, crc32.Checksum(sealed, castagnoli)))
}

func TestDamageToAnyValueIsNamed(t *testing.T) {
	l := newTestLog(t, etcdtest.Start(t, 0))
	l.grow(3, 1)
	l.rewrite()
	l.grow(3, 1)
	whole, keys := l.etcd.Dump(l.prefix), l.keys(l.prefix)
	for i, key := range keys {
		value := whole[key]
		flipped := []byte(value)
		flipped[len(flipped)/2] ^= 1
		for _, c := range []struct {
			name, value string
			kind        error
			words       string
		}{
			{"emptied", "", ErrDamaged, key + " is cut short"},
			{"truncated", value[:len(value)-1], ErrDamaged, key + " fails its checksum"},
			{"a bit flipped", string(flipped), ErrDamaged, key + " fails its checksum"},
			{"another key's value", whole[keys[(i+1)%len(keys)]], ErrDamaged, l.prefix},
			{"another partition's", Open(nil, testPrefix, 8).seal(kind(value[1]), []byte(value[3:len(value)-crc32.Size])), ErrDamaged, "belongs elsewhere"},
			{"without fields", l.seal(kind(value[1]), nil), ErrDamaged, key + " is cut short"},
			{"version 0", withVersion(value, 0), ErrDamaged, key + " has no format version"},
			{"version 99", withVersion(value, 99), format.ErrNewer, key + " has format version 99"},
			{"deleted", "", ErrDamaged, "is missing"},
		} {
			_, err := l.etcd.Put(t.Context(), key, c.value)
			if err == nil && c.name == "deleted" {
				_, err = l.etcd.Delete(t.Context(), key)
			}
			if err != nil {
				t.Fatal(err)
			}
			if _, _, err := l.Read(t.Context(), Mark{}, new(lines)); !errors.Is(err, c.kind) || !strings.Contains(err.Error(), c.words) {
				t.Errorf("%s %s: got %v, want %q", key, c.name, err, c.words)
			}
		}
		l.etcd.Restore(l.prefix, whole)
	}
	l.checkWhole()

	for _, lost := range []string{l.partsKey(), l.tailKey()} {
		rest := maps.Clone(whole)
		maps.DeleteFunc(rest, func(key, _ string) bool { return strings.HasPrefix(key, lost) })
		l.etcd.Restore(l.prefix, rest)
		if _, _, err := l.Read(t.Context(), Mark{}, new(lines)); !errors.Is(err, ErrDamaged) || !strings.Contains(err.Error(), lost) {
			t.Errorf("without %s: %v", lost, err)
		}
	}
	whole[l.headKey()] = l.headValue(NewMark(1))
	l.etcd.Restore(l.prefix, whole)
	if _, _, err := l.Read(t.Context(), Mark{}, new(lines)); !errors.Is(err, ErrDamaged) || !strings.Contains(err.Error(), "is ahead of") {
		t.Errorf("with a head behind the snapshot: %v", err)
	}
}

func TestABodyThatTheSinkRefusesIsDamage(t *testing.T) {
	l := newTestLog(t, etcdtest.Start(t, 0))
	l.grow(1, 1)
	last := NewMark(2)
	l.try(l.head, last, "poison")
	at, _, err := l.Read(t.Context(), Mark{}, new(lines))
	if !errors.Is(err, ErrDamaged) || !strings.Contains(err.Error(), l.segmentKey(last)+": a bad record") || at != (Mark{}) {
		t.Fatalf("read up to %v: %v", at, err)
	}
}

func TestFateOfAnAppend(t *testing.T) {
	l := newTestLog(t, etcdtest.Start(t, 0))
	check := func(when string, end Mark, want Fate) {
		t.Helper()
		response, err := l.etcd.Txn(t.Context()).Then(l.AskFate(end)...).Commit()
		if err != nil {
			t.Fatal(err)
		}
		if got := l.FateOf(end, response.Responses[0].GetResponseRange().Count, response.Responses[1].GetResponseRange().Kvs); got != want {
			t.Errorf("%s: fate %d, want %d", when, got, want)
		}
	}
	l.grow(1, 1)
	winner, loser := l.head, NewMark(1)
	if l.try(Mark{}, loser, "second") || l.try(Mark{}, winner, "again") {
		t.Fatal("two appends from one mark both took effect")
	}
	check("the winner", winner, Applied)
	check("the loser", loser, Rejected)
	l.rewrite()
	check("the winner, at the snapshot", winner, Applied)
	check("the loser, at the snapshot", loser, Rejected)
	l.grow(1, 1)
	l.rewrite()
	check("the winner, inside the snapshot", winner, Unknown)
	check("the loser, inside the snapshot", loser, Unknown)
}
