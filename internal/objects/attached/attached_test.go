package attached

import (
	"context"
	"crypto/sha256"
	"errors"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/placer/placer/internal/objects/disk"
	"github.com/placer/placer/internal/objects/store"
	"github.com/placer/placer/internal/objects/store/dir"
)

// faulty is a folder whose writes and names a test can interfere with.
type faulty struct {
	store.Store
	afterPut    func(name string) error
	ignoresCase bool
}

func (f *faulty) Put(ctx context.Context, name string, size uint64, body io.Reader) error {
	if err := f.Store.Put(ctx, name, size, body); err != nil || f.afterPut == nil {
		return err
	}
	return f.afterPut(name)
}

func (f *faulty) Stat(ctx context.Context, name string) (uint64, error) {
	if f.ignoresCase {
		name = strings.ToLower(name)
	}
	return f.Store.Stat(ctx, name)
}

type rig struct {
	*Store
	t            *testing.T
	top, dataDir string
	server       *faulty
}

func newRig(t *testing.T) *rig {
	r := &rig{t: t, top: t.TempDir(), dataDir: t.TempDir()}
	r.server = &faulty{Store: dir.New(r.top)}
	r.restart()
	r.check(r.Claim(t.Context(), 7))
	return r
}

func (r *rig) check(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

func (r *rig) restart() {
	var err error
	r.Store, err = New(r.server, nil, r.dataDir)
	r.check(err)
	r.Expect(Marker{Cluster: "CLUSTER", Node: "NODE", Name: "a"})
	_ = r.Probe() // a new store has no marker yet
}

func contentOf(text string) Content {
	sum := sha256.Sum256([]byte(text))
	return Content{uint64(len(text)), sum[:]}
}

func (r *rig) withTurn(do func(*Turn) error) error {
	turn, err := r.Take(r.t.Context(), "file")
	r.check(err)
	defer turn.End()
	return do(turn)
}

func (r *rig) write(generation uint64, text string) error {
	return r.withTurn(func(turn *Turn) error {
		return turn.Write(Request{Namespace: "ns", Key: "file", Generation: generation}, contentOf(text), strings.NewReader(text))
	})
}

func (r *rig) wantFile(text string) {
	r.t.Helper()
	if got, _ := os.ReadFile(filepath.Join(r.top, "file")); string(got) != text {
		r.t.Errorf("the file has %q, want %q", got, text)
	}
}

func TestWrongBytesNeverReplaceAFile(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t)
		r.check(r.write(1, "old"))
		for _, sent := range []string{"NEW", "ne", "newer", ""} {
			err := r.withTurn(func(turn *Turn) error { return turn.Write(Request{}, contentOf("new"), strings.NewReader(sent)) })
			if !errors.Is(err, disk.ErrMismatch) {
				t.Errorf("sending %q gives %v", sent, err)
			}
			r.wantFile("old")
		}
		r.check(r.write(2, "new"))
	})
}

func TestAWriteIsReadBack(t *testing.T) {
	r := newRig(t)
	r.server.afterPut = func(name string) error { return os.WriteFile(filepath.Join(r.top, name), []byte("rot"), 0o666) }
	if _, failed := errors.AsType[StoreFailure](r.write(1, "new")); !failed {
		t.Error("a store that changed the bytes was believed")
	}
}

func TestAnUnansweredWriteKeepsOtherBytesAway(t *testing.T) {
	r := newRig(t)
	r.server.afterPut = func(string) error { return store.ErrUnanswered }
	if err := r.write(1, "one"); !errors.Is(err, store.ErrUnanswered) {
		t.Fatal(err)
	}
	r.server.afterPut = nil
	r.check(r.write(2, "one")) // it does not matter which of the two arrives last
	r.check(r.withTurn(func(turn *Turn) error {
		mayReturn, err := turn.Delete()
		if !mayReturn {
			t.Error("the drop passes for final")
		}
		return err
	}))

	r.restart()
	if err := r.write(3, "two"); err == nil || !strings.Contains(err.Error(), "may still arrive") {
		t.Errorf("other bytes got %v", err)
	}
	r.wantFile("")
	if notes := r.Unanswered.Expired(time.Hour, 0); len(notes) > 0 {
		t.Errorf("%+v has expired already", notes)
	}
	notes := r.Unanswered.Expired(time.Hour, 1)
	if len(notes) != 1 || !notes[0].Dropped {
		t.Fatalf("after a release, the expired notes are %+v", notes)
	}
	r.check(r.withTurn(func(turn *Turn) error { return turn.Forget(notes[0]) }))
	r.check(r.write(3, "two"))
	if r.restart(); len(r.Unanswered.Expired(0, 1)) > 0 {
		t.Error("a note is left on the disk")
	}
}

func TestAWriteThatIsUnderWayOutlastsTheProcess(t *testing.T) {
	r := newRig(t)
	var notes []Note
	r.server.afterPut = func(string) error {
		next, err := openUnanswered(r.dataDir)
		notes = next.Expired(0, 1)
		return err
	}
	if r.check(r.write(1, "one")); len(notes) != 1 || notes[0].Key != "file" {
		t.Errorf("the next process would find %+v", notes)
	}
}

func TestWithoutItsMarkerAStoreLacksNothingAndLosesNothing(t *testing.T) {
	for name, marker := range map[string]string{"wiped": "", "swapped": `{"format":1,"node":"OTHER"}`} {
		r := newRig(t)
		r.check(r.write(1, "kept"))
		if _, err := r.Size(t.Context(), "absent"); !errors.Is(err, disk.ErrMissing) {
			t.Errorf("with its marker: %v", err)
		}
		if r.check(os.Remove(filepath.Join(r.top, MarkerName))); marker != "" {
			r.check(os.WriteFile(filepath.Join(r.top, MarkerName), []byte(marker), 0o666))
		}
		if _, err := r.Size(t.Context(), "absent"); err == nil || errors.Is(err, disk.ErrMissing) {
			t.Errorf("%s: %v", name, err)
		}
		deleteErr := r.withTurn(func(turn *Turn) error {
			_, err := turn.Delete()
			return err
		})
		if deleteErr == nil || r.write(2, "other") == nil || r.SetCounter(t.Context(), 0, 8) == nil || r.Probe() == nil {
			t.Errorf("%s: the store is still used", name)
		}
		r.wantFile("kept")
	}
}

func TestANodeThatWakesLooksAtTheMarkerFirst(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t)
		<-time.After(markerLife + time.Second)
		if err := r.write(1, "late"); !errors.Is(err, errNotSeen) {
			t.Errorf("got %v", err)
		}
		r.check(r.Probe())
		r.check(r.write(1, "late"))
	})
}

func TestAnOldCounterIsNotOverwritten(t *testing.T) {
	r := newRig(t)
	if err := r.SetCounter(t.Context(), 8, 9); err == nil {
		t.Error("the restore was covered up")
	}
	if counter, known := r.Counter(); counter != 7 || !known {
		t.Errorf("the counter is %d", counter)
	}
}

func TestATornCounterIsAnOldOne(t *testing.T) {
	r := newRig(t)
	r.check(os.Truncate(filepath.Join(r.top, CounterName), 5))
	r.check(r.Probe())
	if counter, known := r.Counter(); counter != 0 || !known {
		t.Errorf("the counter is %d, and known: %t", counter, known)
	}
	r.check(r.SetCounter(t.Context(), 0, 8))
}

func TestAStoreThatIgnoresCaseIsRefused(t *testing.T) {
	r := newRig(t)
	r.server.ignoresCase = true
	if err := r.Claim(t.Context(), 7); err == nil || !strings.Contains(err.Error(), "ignores the case") {
		t.Errorf("got %v", err)
	}
}

func TestGoldenFormats(t *testing.T) {
	r := newRig(t)
	for name, want := range map[string]string{
		".placer-store.json":   `{"format":1,"cluster":"CLUSTER","node":"NODE","name":"a"}`,
		".placer-counter.json": `{"format":1,"counter":7}`,
	} {
		if got, _ := os.ReadFile(filepath.Join(r.top, name)); string(got) != want {
			t.Errorf("%s is %s", name, got)
		}
	}
	const note = `{"format":1,"namespace":"ns","key":"k","generation":3,"releases":1,"name":"ns/k","size":5,"sha256":"00ff","began":"2027-01-02T03:04:05Z","dropped":true}`
	r.check(os.WriteFile(r.Unanswered.path("ns/k"), []byte(note), 0o600))
	r.restart()
	want := Note{1, Request{"ns", "k", 3, 1}, "ns/k", 5, "00ff", time.Date(2027, 1, 2, 3, 4, 5, 0, time.UTC), true}
	if got := r.Unanswered.Expired(0, 2); len(got) != 1 || got[0] != want {
		t.Errorf("the notes are %+v", got)
	}
}
